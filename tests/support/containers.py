"""Containers without an engine: what the files in deploy/ declare, run by bubblewrap under the same restrictions.

A container has this machine's /usr and /etc in place of a base image, its own process ids, and only the mounts that
its file declares. The containers of one `Host` share a network that has nothing but loopback, where every service's
name leads. Limits on memory and cores, seccomp profiles and NetworkPolicies are not applied.
"""

import contextlib
import json
import os
import re
import subprocess
import sys
from dataclasses import dataclass, field
from pathlib import Path
from subprocess import PIPE

import psutil
import pytest
import yaml

from .installing import ROOT, copy_source
from .processes import PATIENCE, environment, until
from .system import program, require

SYSTEM_PYTHON = "/usr/bin/python3"
_LINES = (ROOT / "deploy/Dockerfile").read_text().replace("\\\n", "").splitlines()
_STEPS = [line.split(" ", 1) for line in _LINES if line[:1].isupper()]
DOCKERFILE = dict(_STEPS)  # the last of each instruction
HEALTH_CHECK = json.loads(DOCKERFILE["HEALTHCHECK"].partition("CMD")[2])
_ENTRYPOINT = json.loads(DOCKERFILE["ENTRYPOINT"])
_USER, _GROUP = map(int, DOCKERFILE["USER"].split(":"))


@dataclass(frozen=True)
class Image:
    """`folders` maps paths in a container to this machine's. `path` is its PATH."""

    folders: dict
    path: str


def build_image(folder):
    """Run the Dockerfile's steps, with `folder` as /srv and the system's Python in place of the base images'."""
    probe = [SYSTEM_PYTHON, "-c", "import ensurepip, tomllib"]
    require(os.path.exists(SYSTEM_PYTHON) and not subprocess.run(probe).returncode, "needs python3-venv, 3.11 or later")
    (folder / "base").mkdir(parents=True)
    (folder / "base/python").symlink_to(SYSTEM_PYTHON)
    workdir = Path("/srv")
    for word, rest in _STEPS:
        workdir = {"FROM": Path("/srv"), "WORKDIR": Path(rest)}.get(word, workdir)
        here = folder / workdir.relative_to("/srv")
        here.mkdir(exist_ok=True)
        if word == "COPY" and rest.startswith("--from"):
            assert rest.split()[1:] == ["/srv/orthofit"] * 2
        elif word == "COPY":
            *sources, target = rest.split()
            for name in sources:
                copy_source(ROOT / name, here / target)
        elif word == "RUN":
            command = [program("bwrap"), "--dev-bind", "/", "/", "--bind", folder, "/srv", "--chdir", workdir]
            command += ["--setenv", "PATH", "/srv/base:/usr/bin:/bin", "sh", "-c", f"umask 022; {rest}"]
            done = subprocess.run(command, capture_output=True, text=True)
            assert done.returncode == 0, done.stderr
    folders = {f"/srv/{name}": folder / name for name in ("base", "orthofit", "state")}
    return Image(folders, DOCKERFILE["ENV"].removeprefix("PATH=").replace("$PATH", "/usr/bin:/bin"))


def image_of(scripts):
    """An environment from `installing.install`, with the Python and the packages that it links to."""
    return Image({path: path for path in (sys.base_prefix, sys.prefix, scripts.parent)}, f"{scripts}:/usr/bin:/bin")


@dataclass(frozen=True)
class Spec:
    """How to run one container. The defaults are Docker's, for this project's image."""

    command: list
    variables: dict = field(default_factory=dict)
    user: int = _USER
    group: int = _GROUP
    read_only: bool = False
    no_new_privileges: bool = False
    no_capabilities: bool = False
    volumes: tuple = ()  # the paths of new, writable volumes
    volume_group: int | None = None  # Kubernetes' fsGroup
    files: dict = field(default_factory=dict)  # the contents of read-only files, by their paths
    health: list | None = None


def from_dockerfile(*arguments, **options):
    """As `docker run IMAGE ARGUMENTS`."""
    return Spec([*_ENTRYPOINT, *(arguments or json.loads(DOCKERFILE["CMD"]))], health=HEALTH_CHECK, **options)


def read_compose(*flags, **variables):
    """As Compose itself reads the file. It prints a dollar sign doubled."""
    command = [program("docker-compose"), "-f", ROOT / "deploy/compose.yaml", *flags, "config", "--format", "json"]
    return json.loads(subprocess.check_output(command, env=environment(**variables), text=True).replace("$$", "$"))


def from_compose(project, name, variables):
    """A service of `read_compose`'s, with its secrets from `variables`. Another project's image runs as root."""
    service = project["services"][name]
    user, _, group = service.get("user", DOCKERFILE["USER"] if "build" in service else "0").partition(":")
    secrets = [each["source"] for each in service.get("secrets", [])]
    return Spec(
        [*(service.get("entrypoint") or _ENTRYPOINT), *service["command"]],
        service["environment"],
        int(user),
        int(group or 0),
        read_only=service.get("read_only", False),
        no_new_privileges="no-new-privileges:true" in service.get("security_opt", []),
        no_capabilities="ALL" in service.get("cap_drop", []),
        volumes=(*(each["target"] for each in service.get("volumes", [])), *service.get("tmpfs", [])),
        files={f"/run/secrets/{each}": variables[project["secrets"][each]["environment"]] for each in secrets},
        health=service.get("healthcheck", {}).get("test", ["CMD", *HEALTH_CHECK])[1:],
    )


def kustomize(folder):
    """The resources that `kubectl apply -k` would send, by kind and name."""
    built = subprocess.check_output([program("kubectl"), "kustomize", folder], text=True)
    return {(each["kind"], each["metadata"]["name"]): each for each in yaml.safe_load_all(built)}


def from_kubernetes(workload, secrets):
    """The one container of a StatefulSet or a Deployment. `secrets` holds each Secret's keys and values."""
    pod = workload["spec"]["template"]["spec"]
    (container,) = pod["containers"]
    security = pod.get("securityContext", {}) | container.get("securityContext", {})
    variables, files, volumes = {}, {}, []
    for source in container.get("envFrom", []):
        variables |= secrets[source["secretRef"]["name"]]
    secret_volumes = {each["name"]: each["secret"] for each in pod.get("volumes", []) if "secret" in each}
    for mount in container.get("volumeMounts", []):
        if secret := secret_volumes.get(mount["name"]):
            values = secrets[secret["secretName"]]
            items = secret.get("items") or [{"key": key, "path": key} for key in values]
            files |= {f"{mount['mountPath']}/{item['path']}": values[item["key"]] for item in items}
        elif not mount.get("readOnly"):
            volumes.append(mount["mountPath"])
    return Spec(
        [*container.get("command", _ENTRYPOINT), *container["args"]],
        variables | {each["name"]: each["value"] for each in container["env"]},
        security.get("runAsUser", _USER),
        security.get("runAsGroup", 0 if "runAsUser" in security else _GROUP),
        read_only=security.get("readOnlyRootFilesystem", False),
        no_new_privileges=not security.get("allowPrivilegeEscalation", True),
        no_capabilities="ALL" in security.get("capabilities", {}).get("drop", []),
        volumes=tuple(volumes),
        volume_group=security.get("fsGroup"),
        files=files,
        health=container.get("readinessProbe", {}).get("exec", {}).get("command"),
    )


def _read_only(source, path):
    """Left to itself, bubblewrap would make parent folders that only root may enter."""
    return ["--dir", Path(path).parent, "--ro-bind", source, path]


class Container:
    """A running `Spec`. `volumes` has the folders on this machine that it may write to, by their paths inside."""

    def __init__(self, image, spec, folder, network, hosts):
        self.spec, self._variables, self._log = spec, {"PATH": image.path, **spec.variables}, folder / "log"
        self.volumes = {path: self._new_volume(folder / f"volume-{n}") for n, path in enumerate(spec.volumes)}
        mounts = ["--proc", "/proc", "--dev", "/dev", "--remount-ro", "/dev"]
        for path in ("/tmp", "/var/tmp"):
            mounts += ["--perms", "1777", "--dir", path]
        for path in ("/usr", "/etc", "/sys", "/bin", "/sbin", "/lib", "/lib64"):
            mounts += ["--ro-bind-try", path, path]
        for path, source in image.folders.items():
            mounts += _read_only(source, path)
        for number, (path, content) in enumerate({"/etc/hosts": hosts, **spec.files}.items()):
            (file := folder / f"file-{number}").write_bytes(content if isinstance(content, bytes) else content.encode())
            file.chmod(0o444)
            mounts += _read_only(file, path)
        for path, source in self.volumes.items():
            mounts += ["--dir", Path(path).parent, "--bind", source, path]
        mounts += ["--remount-ro", "/"] * spec.read_only
        command = [program("nsenter"), f"--target={network}", "--net", program("bwrap"), "--unshare-pid", "--as-pid-1"]
        command += [*mounts, "--chdir", "/", *self._as_its_user(spec.command)]
        with self._log.open("w") as log:
            self._process = subprocess.Popen(command, env=self._variables, stdout=log, stderr=log)

    def _new_volume(self, folder):
        """Docker copies the owner and mode of the image's folder. A Kubernetes volume is a new disk of root's."""
        folder.mkdir()
        if self.spec.volume_group is None:
            os.chown(folder, self.spec.user, self.spec.group)
            folder.chmod(0o700)
        else:
            (folder / "lost+found").mkdir(0o700)
            os.chown(folder, 0, self.spec.volume_group)
            folder.chmod(0o2775)
        return folder

    def _as_its_user(self, command):
        spec = self.spec
        flags = [f"--reuid={spec.user}", f"--regid={spec.group}", f"--groups={spec.volume_group or spec.group}"]
        flags += ["--no-new-privs"] * spec.no_new_privileges
        flags += ["--bounding-set=-all", "--inh-caps=-all"] * spec.no_capabilities
        return [program("setpriv"), *flags, *command]

    def _first_process(self):
        """Once bubblewrap has set the container up."""

        def started():
            assert self._process.poll() is None, self.output
            return [child for child in psutil.Process(self._process.pid).children() if child.name() != "bwrap"]

        return until(started)[0]

    @property
    def output(self):
        return self._log.read_text()

    def execute(self, command):
        """As `docker exec`, which is also how a health check runs."""
        enter = [program("nsenter"), f"--target={self._first_process().pid}", "--mount", "--pid", "--net", "--root"]
        command = [*enter, "--wd", *self._as_its_user(command)]
        return subprocess.run(command, env=self._variables, capture_output=True, text=True, timeout=PATIENCE)

    def writable_folders(self):
        """Wherever its user could make a file, but for the insides of those folders and this machine's own files."""
        skipped = [word for path in ("/proc", "/sys", "/usr", "/etc") for word in ("-path", path, "-prune", "-o")]
        command = ["find", "/", *skipped, "-name", "lib", "-prune", "-o", "-type", "d", "-writable", "-print", "-prune"]
        return sorted(self.execute(command).stdout.split())

    def wait_until_healthy(self):
        until(lambda: self.execute(self.spec.health).returncode == 0)

    def wait_for_output(self, pattern):
        until(lambda: self._first_process() and re.search(pattern, self.output))

    def wait(self):
        return self._process.wait(PATIENCE)

    def stop(self):
        """As `docker stop`. Returns the exit status."""
        self._first_process().terminate()
        return self.wait()

    def kill(self):
        """All of a container's processes end with its first."""
        if self._process.poll() is None:
            with contextlib.suppress(psutil.NoSuchProcess):
                for child in psutil.Process(self._process.pid).children():
                    child.kill()
            self._process.kill()
        self._process.wait()


class Host(contextlib.ExitStack):
    """A private network, with the containers on it. They are killed on exit."""

    def __init__(self, folder):
        super().__init__()
        if sys.platform != "linux" or os.geteuid():
            pytest.skip("making namespaces and changing user need root on Linux")
        self._folder, self._count, self.names = folder, 0, ["localhost"]
        script = f"{program('bwrap')} --dev-bind / / true && {program('ip')} link set lo up && echo up && cat"
        holder = subprocess.Popen([program("unshare"), "--net", "sh", "-c", script], stdin=PIPE, stdout=PIPE)
        self._network = self.enter_context(holder).pid
        if holder.stdout.readline() != b"up\n":
            self.close()
            pytest.skip("this machine does not allow new namespaces")

    def start(self, image, spec):
        self._count += 1
        (folder := self._folder / f"container-{self._count}").mkdir()
        container = Container(image, spec, folder, self._network, f"127.0.0.1 {' '.join(self.names)}\n")
        self.callback(container.kill)
        return container
