#!/usr/bin/env bash
# Runs every test, after installing what they need. Set BOXMIN_DATA to add those on the public collections.
set -euo pipefail
cd "$(dirname "$0")/.."

# The GPU tests need an adapter. On Debian and Ubuntu, Mesa's software Vulkan and GL stand in for one.
packages=(mesa-vulkan-drivers libvulkan1 vulkan-validationlayers libegl1 libgl1-mesa-dri libgles2)
if command -v apt-get >/dev/null; then
    installed=$(dpkg-query -W -f '${Status}\n' "${packages[@]}" 2>/dev/null | grep -c ' installed$' || true)
    if ((installed < ${#packages[@]})); then
        as_root=(env DEBIAN_FRONTEND=noninteractive)
        ((EUID == 0)) || as_root=(sudo "${as_root[@]}")
        "${as_root[@]}" apt-get update -qq
        "${as_root[@]}" apt-get install -y -qq --no-install-recommends "${packages[@]}" >/dev/null
    fi
fi

cargo test --locked
