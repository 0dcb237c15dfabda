# Set ORTHOFIT_OWNER_TOKEN and ORTHOFIT_WORKER_TOKEN, then:
#   docker compose -f deploy/compose.yaml up --build --scale worker=3
# ORTHOFIT_PORT moves the master from port 8700.
# To keep the blocks in an object store, also set ORTHOFIT_STORE_SECRET, and give --profile s3.
name: orthofit

# The root is not read_only, because Compose copies secrets that come from variables into it.
x-common: &common
  build:
    context: ..
    dockerfile: deploy/Dockerfile
  restart: unless-stopped
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]

services:
  master:
    <<: *common
    command: [master, --host, 0.0.0.0, --state, /srv/state]
    environment:
      ORTHOFIT_PORT: ${ORTHOFIT_PORT:-8700}
      ORTHOFIT_OWNER_TOKEN_FILE: /run/secrets/owner_token
      ORTHOFIT_WORKER_TOKEN_FILE: /run/secrets/worker_token
      ORTHOFIT_LOG_JSON: "true"
      # The rest has an effect only when the store's secret is set.
      ORTHOFIT_STORE: ${ORTHOFIT_STORE_SECRET:+s3://blocks/orthofit}
      ORTHOFIT_OWNER_ENDPOINT: ${ORTHOFIT_STORE_SECRET:+http://127.0.0.1:8333}
      AWS_ENDPOINT_URL: http://store:8333
      AWS_ACCESS_KEY_ID: orthofit
      AWS_SECRET_ACCESS_KEY: ${ORTHOFIT_STORE_SECRET:-}
      no_proxy: store
    secrets: [owner_token, worker_token]
    depends_on:
      store:
        condition: service_healthy
        required: false
    # Plain HTTP, so only this machine. Put a TLS proxy in front for others.
    ports: ["127.0.0.1:${ORTHOFIT_PORT:-8700}:${ORTHOFIT_PORT:-8700}"]
    volumes: ["state:/srv/state"]
    mem_limit: 1g

  worker:
    <<: *common
    command: [worker]
    environment:
      ORTHOFIT_MASTER: http://master:${ORTHOFIT_PORT:-8700}
      no_proxy: master,store  # Docker passes its client's proxy settings on to containers
      ORTHOFIT_WORKER_TOKEN_FILE: /run/secrets/worker_token
      ORTHOFIT_LOG_JSON: "true"
    secrets: [worker_token]
    depends_on:
      master:
        condition: service_healthy
    healthcheck:
      disable: true
    cpus: 1
    mem_limit: 2g

  store:
    profiles: [s3]
    image: chrislusf/seaweedfs:4.18
    restart: unless-stopped
    cap_drop: [ALL]
    security_opt: ["no-new-privileges:true"]
    entrypoint: [sh, -ec]
    # For trials: the workers can reach this server's gRPC port, which asks for no secret.
    # Without a secret, its S3 port would be open too. The bucket can be made only once all parts of the server are up.
    command:
      - |
        : "$${AWS_SECRET_ACCESS_KEY:?set ORTHOFIT_STORE_SECRET}"
        until curl -fs --noproxy "*" 127.0.0.1:8888/buckets/blocks/ >/dev/null; do
          sleep 1
          echo s3.bucket.create -name blocks | weed shell -master=127.0.0.1:9333 -filer=127.0.0.1:8888 || true
        done &
        exec weed server -dir=/srv/blocks -ip=127.0.0.1 -ip.bind=127.0.0.1 -master.telemetry=false \
          -master.volumeSizeLimitMB=1024 -volume.max=0 -volume.preStopSeconds=0 \
          -s3 -s3.ip.bind=0.0.0.0 -s3.port.iceberg=0
    environment:
      AWS_ACCESS_KEY_ID: orthofit
      AWS_SECRET_ACCESS_KEY: ${ORTHOFIT_STORE_SECRET:-}
    healthcheck:
      test: [CMD, curl, -fs, --noproxy, "*", --fail-early, "127.0.0.1:8888/buckets/blocks/", "127.0.0.1:8333/healthz"]
      interval: 2s
      start_period: 60s
    ports: ["127.0.0.1:8333:8333"]
    volumes: ["blocks:/srv/blocks"]

secrets:
  owner_token:
    environment: ORTHOFIT_OWNER_TOKEN
  worker_token:
    environment: ORTHOFIT_WORKER_TOKEN

volumes:
  state:
  blocks:
