# From the repository's root: docker build --file deploy/Dockerfile --tag flowme:0.1.0 .
#
# Both images must be of one Debian release, as the binary links to its OpenSSL.
ARG BUILD_IMAGE=rust:1.95-bookworm
ARG RUNTIME_IMAGE=debian:bookworm-slim

FROM ${BUILD_IMAGE} AS build
WORKDIR /src
COPY . .
RUN cargo install --locked --path . --root /out

FROM ${RUNTIME_IMAGE}
# Debian keeps only the latest version of a package, so a pinned one would soon be gone.
# hadolint ignore=DL3008
RUN apt-get update \
    && apt-get install --yes --no-install-recommends ca-certificates libssl3 nftables zlib1g \
    && rm -rf /var/lib/apt/lists/* \
    && useradd --uid 10001 --user-group --create-home --home-dir /var/lib/flowme --shell /usr/sbin/nologin flowme
COPY --from=build /out/bin/flowme /usr/local/bin/flowme
# A number, so that Kubernetes can check that it is not root.
USER 10001:10001
EXPOSE 7170 7171
ENTRYPOINT ["flowme"]
CMD ["demo"]
