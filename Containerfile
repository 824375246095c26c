# The context is a folder that `make install` filled, with tailrace-operator added to its bin/.
# `make images` prepares it and builds both targets, `operator` and `worker`.
ARG BASE_IMAGE=debian:bookworm-slim

FROM ${BASE_IMAGE} AS operator
COPY bin/tailrace-operator /usr/local/bin/
USER 65532:65532
ENTRYPOINT ["tailrace-operator"]
CMD ["run"]

FROM ${BASE_IMAGE} AS postgres
ARG PG=15
# A Debian release has one major version. postgresql-common can add PostgreSQL's own repository, which has all.
# A node takes the primary's collations, whichever they are, so it needs every locale.
# The operator's pods name the user by number, so that number is fixed here.
RUN groupadd --system --gid 999 postgres \
 && useradd --system --uid 999 --gid 999 --home-dir /var/lib/postgresql postgres \
 && mkdir -p /etc/postgresql-common/createcluster.d \
 && echo 'create_main_cluster = false' >/etc/postgresql-common/createcluster.d/no-main.conf \
 && apt-get update -qq \
 && export DEBIAN_FRONTEND=noninteractive \
 && apt-get install -qq --no-install-recommends ca-certificates locales-all postgresql-common \
 && { apt-cache policy "postgresql-${PG}" | grep -q 'Candidate: [0-9]' \
      || /usr/share/postgresql-common/pgdg/apt.postgresql.org.sh -y; } \
 && apt-get install -qq --no-install-recommends "postgresql-${PG}" \
 && apt-get clean \
 && rm -rf /var/lib/apt/lists/* /etc/ssl/private/ssl-cert-snakeoil.key /etc/ssl/certs/ssl-cert-snakeoil.pem

FROM postgres AS worker
COPY bin/tailrace /usr/local/bin/
COPY lib/tailrace /usr/local/lib/tailrace
USER 999:999
ENTRYPOINT ["tailrace"]
