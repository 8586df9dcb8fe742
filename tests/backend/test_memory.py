"""The memory limit, on mock trees of cgroups."""

import math
import os
from types import SimpleNamespace

import psutil
import pytest

from hydrojax.backend import memory

V1, V2 = "memory.limit_in_bytes", "memory.max"
SYSTEMS = {V1: "cgroup cgroup rw,memory", V2: "cgroup2 cgroup2 rw,nsdelegate"}


@pytest.mark.parametrize(
    ("file", "group", "top", "limits", "expected"),
    [
        (V2, "0::/", "/", {".": 5000}, 5000),
        (V2, "0::/", "/", {".": "max"}, math.inf),
        (V2, "0::/pod/job", "/", {"pod": 3000, "pod/job": "max", "other": 1}, 3000),
        (V2, "0::/pod/job", "/", {"pod": 3000, "pod/job": 2000}, 2000),
        (V2, "0::/../moved", "/", {".": 5000, "../moved": 1}, 5000),
        (V1, "5:cpu:/a\n4:memory:/batch/7\n0::/", "/", {"batch": 4000, "a": 1}, 4000),
        (V1, "4:memory:/docker/f00/app", "/docker/f00", {".": 6000, "app": 900}, 900),
        (V1, "4:blkio,memory:/", "/docker/f00", {".": 6000}, 6000),
    ],
)
def test_the_tightest_group_above_the_process_binds(tmp_path, file, group, top, limits, expected):
    mount = tmp_path / "control groups"
    mount.mkdir()
    for folder, limit in limits.items():
        (mount / folder).mkdir(parents=True, exist_ok=True)
        (mount / folder / file).write_text(f"{limit}\n")
    place = str(mount).replace(" ", r"\040")
    (tmp_path / "cgroup").write_text(f"{group}\n")
    (tmp_path / "mountinfo").write_text(
        f"1 0 8:1 / / rw - ext4 /dev/sda1 rw\n9 1 0:3 {top} {place} rw shared:4 - {SYSTEMS[file]}\n"
    )
    assert memory.cgroup_limit(tmp_path) == expected


def test_a_system_without_cgroups_has_no_such_limit(tmp_path):
    assert memory.cgroup_limit(tmp_path) == math.inf


@pytest.mark.parametrize(("group", "expected"), [(math.inf, 7e9), (2e9, 2e9)])
def test_the_limit_is_the_lesser_of_the_machines_and_the_groups(monkeypatch, group, expected):
    monkeypatch.delattr(os, "sysconf", raising=False)  # as on Windows
    monkeypatch.setattr(psutil, "virtual_memory", lambda: SimpleNamespace(total=7e9))
    monkeypatch.setattr(memory, "cgroup_limit", lambda: group)
    assert memory.device_memory() == expected
