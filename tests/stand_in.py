"""Builds the image with no registry: on a base made of Debian's packages, from a folder of wheels.

Run as a script, it makes only the base, which needs nothing but the standard library, root and Docker.
"""

import os
import shutil
import subprocess
import sys
import tempfile
import tomllib
from pathlib import Path

ROOT = Path(__file__).parent.parent
BASE = "fleetvpp-stand-in:1"
# Set, it names a folder that already holds the wheels of requirements.lock and setuptools.
WHEELS_VARIABLE = "FLEETVPP_WHEELS"
# Some storage drivers compare every file at each step of a build.
UNNEEDED = ("proc", "dev", *(f"usr/share/{name}" for name in ("doc", "locale", "man", "zoneinfo")))
UNNEEDED += ("usr/lib/*/perl-base", "usr/lib/*/gconv")


def run(*command, **options):
    done = subprocess.run(list(map(str, command)), capture_output=True, text=True, **options)
    assert done.returncode == 0, f"{command}\n{done.stdout[-3000:]}\n{done.stderr[-3000:]}"
    return done.stdout


def make_base():
    if run("docker", "images", "--quiet", BASE):
        return
    with tempfile.TemporaryDirectory() as folder:
        root, archive = Path(folder) / "root", Path(folder) / "root.tar"
        debootstrap = shutil.which("debootstrap", path=f"{os.environ['PATH']}:/usr/sbin")
        packages = "--include=python3-venv,mosquitto,openssl"
        run(debootstrap, "--foreign", "--variant=minbase", packages, "bookworm", root)
        # Configuring the packages would more than double the time, and all that it adds of use is below.
        for package in (root / "var/cache/apt/archives").glob("*.deb"):
            unpack = 'dpkg-deb --fsys-tarfile "$0" | tar --extract --keep-directory-symlink --directory "$1"'
            run("bash", "-o", "pipefail", "-c", unpack, package, root)
            package.unlink()
        for name in ("passwd", "group"):
            shutil.copy(root / f"usr/share/base-passwd/{name}.master", root / "etc" / name)
        run("chroot", root, "/usr/bin/python3", "-m", "compileall", "-q", "/usr/lib/python3.11")
        left_out = [f"--exclude=./{path}" for path in UNNEEDED]
        run("tar", "--create", "--file", archive, "--directory", root, *left_out, ".")
        run("docker", "import", archive, BASE)


def fill_wheels(folder):
    """Only what the product needs, for the base's Python."""
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())
    needed = project["project"]["dependencies"] + project["build-system"]["requires"]
    local = ["--no-index", "--find-links", kept] if (kept := os.environ.get(WHEELS_VARIABLE)) else []
    choice = [
        "--python-version",
        "3.11",
        "--only-binary",
        ":all:",
        "--constraint",
        ROOT / "requirements.lock",
    ]
    run(sys.executable, "-m", "pip", "download", "--dest", folder, *choice, *local, *needed)


def fresh_clone(folder):
    """The files that git holds or would add, as they are now."""
    names = run("git", "ls-files", "-z", "--cached", "--others", "--exclude-standard", cwd=ROOT)
    for name in names.split("\0"):
        if (ROOT / name).is_file():
            (folder / name).parent.mkdir(parents=True, exist_ok=True)
            shutil.copy(ROOT / name, folder / name)
    return folder


if __name__ == "__main__":
    make_base()
