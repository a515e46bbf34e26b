#!/usr/bin/env bash
# Builds target/regenfs_VERSION_ARCH.deb, with S3. BINARY=PATH packs one that is built already.
set -euo pipefail
cd "$(dirname "${BASH_SOURCE[0]}")/.."
umask 022

target=${CARGO_TARGET_DIR:-target}
binary=${BINARY:-$target/release/regenfs}
[[ -v BINARY ]] || cargo build --locked --release --package regenfs --features s3

root=$(mktemp -d)
trap 'rm -rf "$root"' EXIT
chmod 755 "$root"
install -Ds "$binary" "$root/usr/bin/regenfs"
install -Dm644 -t "$root/usr/lib/systemd/system" packaging/regenfs@.service
mkdir -p "$root/usr/sbin" "$root/usr/lib/systemd/system-generators"
ln -s ../bin/regenfs "$root/usr/sbin/umount.fuse.regenfs"
ln -s ../../../bin/regenfs "$root/usr/lib/systemd/system-generators/regenfs-generator"
install -Dm644 -t "$root/usr/share/doc/regenfs" README.md
install -Dm644 -t "$root/usr/share/doc/regenfs/docs" docs/*
install -Dm644 -t "$root/usr/share/doc/regenfs/packaging" packaging/regenfs.rules.yml
install -Dm644 -t "$root/usr/share/doc/regenfs/crates/regenerating-codes" crates/regenerating-codes/*.md
cat LICENSE-MIT - >"$root/usr/share/doc/regenfs/copyright" <<<$'\nAt your option, /usr/share/common-licenses/Apache-2.0 applies in its place.'
mkdir -p "$root/usr/share/man/man1"
"$binary" manual "$root/usr/share/man/man1"
gzip -9n "$root"/usr/share/man/man1/*
for script in bash:bash-completion/completions/regenfs zsh:zsh/vendor-completions/_regenfs fish:fish/vendor_completions.d/regenfs.fish; do
  "$binary" completions "${script%%:*}" | install -Dm644 /dev/stdin "$root/usr/share/${script#*:}"
done

version=$("$binary" --version | cut -d' ' -f2)
architecture=$(dpkg --print-architecture)
libc=$(objdump -T "$binary" | grep -o 'GLIBC_[0-9.]*' | cut -d_ -f2 | sort -V | tail -n 1)
install -Dm644 /dev/stdin "$root/DEBIAN/control" <<EOF
Package: regenfs
Version: $version
Architecture: $architecture
Maintainer: The regenfs maintainers
Section: utils
Priority: optional
Installed-Size: $(du -sk "$root" | cut -f1)
Depends: libc6 (>= $libc), libgcc-s1, fuse3
Suggests: openssh-client, ca-certificates, smartmontools
Description: encrypted, self-healing filesystem over several drives
 regenfs stripes files as regenerating-code shards over n directories, drives,
 ssh hosts or S3 buckets. Any k of them hold everything.
EOF
install -m755 packaging/prune-updatedb.sh "$root/DEBIAN/postinst"
install -m644 /dev/stdin "$root/DEBIAN/triggers" <<<"interest-noawait /etc/updatedb.conf"
package=$target/regenfs_${version}_$architecture.deb
dpkg-deb --root-owner-group --build "$root" "$package" >&2
echo "$package"
