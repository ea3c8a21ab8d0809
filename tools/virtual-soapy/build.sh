#!/usr/bin/env bash
# Builds the virtual SoapySDR device as OUTDIR/libpc5virt.so, for SOAPY_SDR_PLUGIN_PATH=OUTDIR.
set -euo pipefail

if [ $# -ne 1 ]; then
  echo "usage: $0 OUTDIR" >&2
  exit 2
fi
if ! pkg-config --exists SoapySDR; then
  echo "cannot find SoapySDR's headers" >&2
  echo "  help: on Debian, install g++, pkg-config and libsoapysdr-dev" >&2
  exit 1
fi
read -ra soapy < <(pkg-config --cflags --libs SoapySDR)
mkdir -p "$1"
# A program that is loading the old module must never see half of the new one.
partial=$(mktemp "$1/partial.XXXXXX")
trap 'rm -f "$partial"' EXIT
"${CXX:-c++}" -std=c++17 -O3 -fno-math-errno -fno-trapping-math -Wall -Wextra -Werror \
  -shared -fPIC -pthread -fvisibility=hidden \
  "$(dirname "$0")/device.cpp" -o "$partial" "${soapy[@]}"
chmod 755 "$partial"
mv "$partial" "$1/libpc5virt.so"
