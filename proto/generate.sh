#!/usr/bin/env bash
# Writes the typed Python stubs of the .proto files into the folder given (default: beside them).
set -euo pipefail
cd "$(dirname "$0")"
out=${1:-.}
python -m grpc_tools.protoc -I . --python_out="$out" --mypy_out="quiet:$out" gridclear/v1/*.proto
services=$(grep -l '^service ' gridclear/v1/*.proto || true)
if [ -n "$services" ]; then
  # shellcheck disable=SC2086
  python -m grpc_tools.protoc -I . --grpc_python_out="$out" --mypy_grpc_out="quiet:$out" $services
fi
