# See docs/service.md.

FROM rust:1.95-bookworm AS build
WORKDIR /source
# Only what the build needs, so that no local state or secret enters a layer.
COPY Cargo.toml Cargo.lock ./
COPY src src
COPY benches benches
COPY examples examples
RUN cargo build --release --locked --bin freshd

FROM debian:bookworm-slim
RUN apt-get update \
    && apt-get install --yes --no-install-recommends ca-certificates tini \
    && rm -rf /var/lib/apt/lists/* \
    && useradd --uid 7370 --no-create-home --shell /usr/sbin/nologin freshd \
    && install --directory --owner freshd --mode 0700 /var/lib/freshd
COPY --from=build /source/target/release/freshd /usr/local/bin/freshd
COPY contrib/apis.toml /etc/freshd/apis.toml
ENV FRESHD_CONFIG=/etc/freshd/apis.toml
USER 7370
VOLUME /var/lib/freshd
EXPOSE 7370
# tini collects the processes that hooks leave behind.
ENTRYPOINT ["tini", "--", "freshd"]
CMD ["run", "--listen", "0.0.0.0:7370"]
