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

show() {
    printf '\n$ %s\n' "$*"
    "$@" </dev/null
}

cp -R "$project/t/example" "$HOME/.dotfiles"
cp "$project/plink.py" "$HOME/.dotfiles"
echo '# from the distribution' >"$HOME/.bashrc"
cd "$HOME/.dotfiles"
git init -q
echo "This is t/example, in a scratch home that already has a .bashrc."

show ./plink.py set email=me@work.example
show ./plink.py status || true
show make install
show ./plink.py unlink
(cd && show cat .bashrc)
