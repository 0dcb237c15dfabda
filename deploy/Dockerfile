# From the repository's root: docker build -f deploy/Dockerfile -t orthofit .

FROM python:3.11.13-bookworm AS build
WORKDIR /srv/source
COPY requirements.txt requirements-s3.txt deploy/requirements-readers.txt ./
RUN python -m venv /srv/orthofit \
    && /srv/orthofit/bin/pip install --no-cache-dir -r requirements.txt -r requirements-s3.txt -r requirements-readers.txt
COPY pyproject.toml README.md ./
COPY cli cli
COPY client client
COPY common common
COPY experiments experiments
COPY server server
COPY worker worker
RUN /srv/orthofit/bin/pip install --no-cache-dir --no-deps .

FROM python:3.11.13-slim-bookworm
COPY --from=build /srv/orthofit /srv/orthofit
# A new volume copies the owner and mode of its folder: the master's state, or a site's home or scratch files.
RUN install -d -m 700 -o 10001 -g 10001 /srv/state /srv/home /srv/scratch
ENV PATH=/srv/orthofit/bin:$PATH
USER 10001:10001
EXPOSE 8700
# For the master, at whichever address it listens. Turn it off for a worker, which listens nowhere.
HEALTHCHECK --interval=10s --timeout=5s --start-period=15s \
    CMD ["python", "-m", "orthofit.common.health"]
ENTRYPOINT ["orthofit"]
CMD ["master", "--host", "0.0.0.0", "--state", "/srv/state"]
