# From the root of the checkout: docker build --file deploy/Dockerfile --tag leasehold .

FROM rust:1.95-bookworm AS build

# BusyBox gives the `cp` that an init container needs, and the `sleep` of the pods' preStop hook.
WORKDIR /downloads
RUN apt-get update && apt-get download busybox-static && dpkg --extract busybox-static_*.deb .
RUN install -D bin/busybox /image/bin/busybox && \
    for name in $(bin/busybox --list | grep -vx busybox); do ln -s busybox "/image/bin/$name"; done
RUN install -D -m 644 /etc/ssl/certs/ca-certificates.crt /image/etc/ssl/certs/ca-certificates.crt

# The binary is static, so it also runs when copied into any other Linux image.
WORKDIR /source
COPY . .
RUN cargo rustc --release --locked --package leasehold --bin leasehold -- -C target-feature=+crt-static
RUN install -D target/release/leasehold /image/usr/local/bin/leasehold

FROM scratch
COPY --from=build /image /
ENV PATH=/usr/local/bin:/bin
USER 65532:65532
EXPOSE 7420
ENTRYPOINT ["/usr/local/bin/leasehold"]
CMD ["serve", "--listen", "[::]:7420"]
