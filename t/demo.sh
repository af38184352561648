#!/bin/sh
# Link t/example into a scratch home that has a file in the way, and take it all back.
set -eu
project=$(pwd)
scratch=$(cd -P "$(mktemp -d)" && pwd)
trap 'rm -rf "$scratch"' EXIT
unset XDG_STATE_HOME XDG_CONFIG_HOME PLINK_OUTPUT PLINK_COPY LINKS MAKEFLAGS MAKELEVEL
python=$("${PYTHON:-python3}" -c 'import sys; print(sys.executable)')
mkdir "$scratch/bin" "$scratch/home"
ln -s "$python" "$scratch/bin/python3"
export HOME="$scratch/home" PATH="$scratch/bin:$PATH"

# Run a command, and show the scratch home as ~ in what it prints.
show() {
    printf '\n$ %s\n' "$*"
    status=0
    "$@" </dev/null >"$scratch/said" 2>&1 || status=$?
    sed "s|$HOME|~|g" "$scratch/said"
    return "$status"
}

cp -R "$project/t/example" "$HOME/.dotfiles"
cp "$project/plink.py" "$HOME/.dotfiles"
echo '# from the distribution' >"$HOME/.bashrc"
cd "$HOME/.dotfiles"
git init -q
echo "This is t/example, in a scratch home that already has a .bashrc."

show python3 plink.py --set email=me@work.example
show python3 plink.py status || true
show make install
show python3 plink.py unlink
(cd && show cat .bashrc)
