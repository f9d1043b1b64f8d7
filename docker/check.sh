#!/usr/bin/env bash
# Builds both images and runs `fastjl check` in them, on the CPU.
#
#   check.sh docker     on the Dockerfiles' own bases, or on $BASE
#   check.sh buildah    as root, with no engine and no registry: on a Debian that debootstrap makes
set -euo pipefail
cd "$(dirname "$0")/.."

with_docker() {
  for kind in cpu cuda; do
    docker build -f "docker/$kind.Dockerfile" ${BASE:+--build-arg "BASE=$BASE"} -t "fastjl-$kind" .
    docker run --rm "fastjl-$kind" fastjl check
  done
}

with_buildah() {
  work=$(mktemp -d)
  trap 'rm -rf --one-file-system "$work"' EXIT
  export BUILDAH_ISOLATION=chroot
  local buildah=(buildah --storage-driver vfs --root "$work/images" --runroot "$work/run") container

  debootstrap --variant=minbase bookworm "$work/debian" >/dev/null
  # So that pip trusts what this machine trusts, such as a proxy.
  cp /etc/ssl/certs/ca-certificates.crt "$work/debian/etc/host-certificates.crt"
  container=$("${buildah[@]}" from scratch)
  "${buildah[@]}" copy -q "$container" "$work/debian" /
  "${buildah[@]}" config --env PIP_CERT=/etc/host-certificates.crt \
    --env PATH=/usr/local/bin:/usr/sbin:/usr/bin:/sbin:/bin "$container"
  "${buildah[@]}" commit -q --rm "$container" localhost/bootstrapped

  for kind in cpu cuda; do
    "${buildah[@]}" build --pull-never -f "docker/$kind.Dockerfile" --build-arg BASE=localhost/bootstrapped \
      -t "localhost/fastjl-$kind" .
    container=$("${buildah[@]}" from --pull-never "localhost/fastjl-$kind")
    "${buildah[@]}" run "$container" fastjl check
  done
}

case "${1:-}" in
  docker | buildah) "with_$1" ;;
  *) echo "usage: $0 docker|buildah" >&2 && exit 2 ;;
esac
