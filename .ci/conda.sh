# Sourced by the checks that take programs from conda-forge. It gives them a folder, $work.
if ! command -v micromamba >/dev/null; then
    if [[ "${CI:-}" == true ]]; then
        echo "$0 needs micromamba, which is not on the PATH" >&2
        exit 1
    fi
    echo "Skipping $0: it needs micromamba, which is not on the PATH"
    exit 0
fi
work=$(mktemp -d)
chmod 755 "$work"  # a test runs Python as another user
trap 'rm -rf "$work"' EXIT

# conda_forge NAME PACKAGE...: install the packages in $work/NAME.
conda_forge() {
    micromamba create --quiet --yes --override-channels -c conda-forge -p "$work/$1" "${@:2}"
}
