# What the checks of a running testnet share. Each defines "eavid NODE ARGUMENT...".

# await WHAT COMMAND... retries the command for up to three minutes.
await() {
  echo "waiting for $1"
  local deadline=$((SECONDS + 180))
  until "${@:2}" >/dev/null 2>&1; do
    ((SECONDS < deadline)) || { echo "gave up on $1" >&2; exit 1; }
    sleep 1
  done
}

shows() { eavid "$1" status "${@:3}" | grep -e "$2"; }

run=$RANDOM
has() { [[ $(eavid "$1" query "$2") == "$run" ]]; }
