#!/bin/sh
# Link t/example into a scratch home that has a file in the way, and take it all back.
set -eu
project=$(pwd)
scratch=$(mktemp -d)
trap 'rm -rf "$scratch"' EXIT
unset XDG_STATE_HOME XDG_CONFIG_HOME PLINK_OUTPUT LINKS MAKEFLAGS MAKELEVEL
python=$("${PYTHON:-python3}" -c 'import sys; print(sys.executable)')
mkdir "$scratch/bin" "$scratch/home"
ln -s "$python" "$scratch/bin/python3"
export HOME="$scratch/home" PATH="$scratch/bin:$PATH"

show() {
    printf '\n$ %s\n' "$*"
    "$@" </dev/null
}

cp -R "$project/t/example" "$HOME/.dotfiles"
cp "$project/plink.py" "$HOME/.dotfiles"
echo '# from the distribution' >"$HOME/.bashrc"
cd "$HOME/.dotfiles"
echo "HOME is $HOME, and already has a .bashrc."

show cat dotfiles.plink
show python3 plink.py
show python3 plink.py --status || true
show make install
show python3 plink.py --status
show python3 plink.py --unlink
show ls -A "$HOME"
show cat "$HOME/.bashrc"
