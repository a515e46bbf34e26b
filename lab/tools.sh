# shellcheck shell=bash
# What the lab's programs need of the host.

MIRROR=${MIRROR:-http://deb.debian.org}

fail() {
  echo "lab: $1" >&2
  exit 1
}

# Takes the names of Debian's packages.
install_tools() {
  ((EUID == 0)) || fail "the lab needs root, to build its guest"
  if [[ $(dpkg-query -W -f '${db:Status-Status}\n' "$@" 2>&1 | grep -cx installed) != "$#" ]]; then
    apt-get update -qq
    DEBIAN_FRONTEND=noninteractive apt-get install -qq --no-install-recommends "$@" >/dev/null
  fi
}
