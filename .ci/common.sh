# shellcheck shell=bash
# What the scripts in this folder share. What is slow to make is kept outside the checkout, under a
# name that says what it was made from, so any of it may be deleted.

export CARGO_INCREMENTAL=0 CARGO_TERM_COLOR=never

cache=${XDG_CACHE_HOME:-$HOME/.cache}/amorphos-ci
target=$(realpath -m "${CARGO_TARGET_DIR:-target}")
mkdir -p "$cache" "$target"

step() { printf '\n== %s (at %d s)\n' "$*" "$SECONDS"; }

# cached NAME COMMAND...: unless $cache/NAME exists, runs COMMAND with a folder to fill, which takes
# that name once it is whole.
cached() (
    local entry=$cache/$1
    shift
    exec 9>"$entry.lock"
    flock 9
    if [[ ! -d $entry ]]; then
        rm -rf "$entry.part"
        "$@" "$entry.part"
        mv "$entry.part" "$entry"
    fi
)

# from_crates NAME VERSION FOLDER: unoptimised, since building it takes longer than running it.
from_crates() {
    CARGO_PROFILE_RELEASE_OPT_LEVEL=0 CARGO_PROFILE_RELEASE_LTO=off \
        CARGO_PROFILE_RELEASE_CODEGEN_UNITS=16 CARGO_PROFILE_RELEASE_DEBUG=false \
        cargo install --locked --quiet "$1@$2" --root "$3"
}

# from_conda NAME VERSION FOLDER
from_conda() {
    micromamba create -qy -p "$3" --override-channels -c conda-forge "$1=$2"
}

# from_conda_or_crates NAME VERSION FOLDER
from_conda_or_crates() {
    if command -v micromamba >/dev/null && from_conda "$@"; then
        return
    fi
    rm -rf "$3"
    from_crates "$@"
}

# tool NAME VERSION INSTALLER: puts that version of a program on the path.
tool() {
    cached "$1-$2" "$3" "$1" "$2"
    PATH=$cache/$1-$2/bin:$PATH
}

# from_debian_13 NAME VERSION FOLDER: unpacks a package, whichever release of Debian this is.
from_debian_13() (
    apt=$(mktemp -d)
    trap 'rm -rf "$apt"' EXIT
    cd "$apt" || exit
    mkdir -p lists/partial
    mirror=$(apt-get update --print-uris | sed -n "/security/d; s|^'\(.*\)/dists/.*|\1|p" | sed -n 1p)
    echo "deb [signed-by=/usr/share/keyrings/debian-archive-keyring.gpg] $mirror trixie main" >sources.list
    options=(-qq -o "Dir::Etc::SourceList=$apt/sources.list" -o Dir::Etc::SourceParts=-
        -o "Dir::State::Lists=$apt/lists" -o "Dir::Cache=$apt" -o APT::Sandbox::User=root)
    apt-get "${options[@]}" update
    apt-get "${options[@]}" download "$1/trixie"
    dpkg -x "$1_$2"*.deb .
    mv usr "$3"
)
