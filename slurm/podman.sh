# The container gets these folders and W&B's login by name, so that no secret is ever in a script or a log.
mounts=(--rm)
for variable in NUMBA_CACHE_DIR WANDB_DIR WANDB_CACHE_DIR WANDB_CONFIG_DIR WANDB_DATA_DIR WANDB_ARTIFACT_DIR; do
    [ -n "${!variable:-}" ] && mkdir -p "${!variable}" && mounts+=("--volume=${!variable}:${!variable}")
done
[ -f "${NETRC:=${HOME:-}/.netrc}" ] && export NETRC
# `wandb login --host` keeps its address there.
[ -z "${WANDB_CONFIG_DIR:-}" ] && [ -f "${HOME:-}/.config/wandb/settings" ] &&
    export WANDB_CONFIG_DIR=$HOME/.config/wandb && mounts+=("--volume=$WANDB_CONFIG_DIR:$WANDB_CONFIG_DIR")
for file in "$NETRC" "${WANDB_IDENTITY_TOKEN_FILE:-}"; do
    [ -f "$file" ] && mounts+=("--volume=$file:$file:ro")
done
