# One site of a network. Set ORTHOFIT_DATA to the folder that holds its table, and ORTHOFIT_TABLE to the table's name.
# The steward joins, confirms and agrees once, as docs/deploy.md shows. Then:
#   docker compose -f deploy/compose.site.yaml up --detach
name: orthofit-site

services:
  site:
    build:
      context: ..
      dockerfile: deploy/Dockerfile
    # Add reading flags here, such as --dictionary /srv/data/dictionary.toml.
    # Never add --yes: the site would then serve a changed table that its steward has not seen.
    command: [site, serve, "/srv/data/${ORTHOFIT_TABLE:?set it to the name of the table}", --log-json]
    environment:
      ORTHOFIT_HOME: /srv/home
      TMPDIR: /srv/scratch
      # These are passed on if they are set.
      ORTHOFIT_CA:
      http_proxy:
      https_proxy:
      all_proxy:
      no_proxy:
    volumes:
      - home:/srv/home
      - scratch:/srv/scratch
      # A folder, because a mounted file would go on showing the old table once a new one has replaced it.
      - type: bind
        source: ${ORTHOFIT_DATA:?set it to the folder that holds the table}
        target: /srv/data
        read_only: true
        bind:
          create_host_path: false
    healthcheck:
      test: [CMD, orthofit, site, health]
      interval: 60s
      timeout: 20s
      start_period: 5m
    # Docker cannot exempt one exit status. It doubles its wait, up to a minute, for a site that keeps ending at once.
    # The wait does not grow if the table takes over 10 s to read.
    restart: unless-stopped
    stop_grace_period: 30s
    read_only: true
    cap_drop: [ALL]
    security_opt: ["no-new-privileges:true"]
    logging:
      driver: local  # it rotates the logs, which the default does not

volumes:
  home:
  scratch:
