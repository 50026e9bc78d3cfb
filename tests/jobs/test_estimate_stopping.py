"""`dlra estimate` under MPI: stops, kills and faults, and resumes on other numbers of processes."""

import errno
import json
from pathlib import Path

import pytest
from estimate_cases import PILOTED, TINY, assert_same_answers, write_estimate
from support import DLRA, contents, dlra, environment, launch, started, until

pytestmark = pytest.mark.usefixtures("here")
ESTIMATE = ("estimate", "case.toml", "-q")
LONG = pytest.mark.long


def doing(action, after=1000):
    """An environment in which a quantity executes `action` once it has seen so many particles."""
    return environment(ACTION=action, AFTER=str(after))


def facts(cli):
    return json.loads(cli("info", "out", "--json").ok().out)


def assert_resumes_to_the_unbroken_answers(cli, n=0):
    before = facts(cli)
    (dlra(*ESTIMATE, "--resume", n=n) if n else cli(*ESTIMATE, "--resume")).ok()
    after = facts(cli)
    assert (after["status"], after["run_id"]) == ("finished", before["run_id"])
    assert before["particles"] < after["particles"]
    cli(*ESTIMATE, "-o", "whole").ok()
    assert_same_answers("out", "whole")


@pytest.mark.long
@pytest.mark.parametrize(
    ("kind", "name"),
    [(PILOTED, "SIGUSR1"), pytest.param(TINY, "SIGTERM", marks=LONG)],
    ids=["piloted-SIGUSR1", "tiny-SIGTERM"],
)
def test_a_signal_to_one_process_stops_all(cli, kind, name):
    write_estimate(kind)
    env = doing(f"process == 1 and os.kill(os.getpid(), signal.{name})", after=100)
    done = dlra(*ESTIMATE, n=2, env=env)
    assert done.status == 75, done.err
    assert done.err.count(f"stopped early by {name}; add --resume") == 1
    assert done.out.count("output  out") == 1
    assert f"stopped by {name}" in cli("info", "out").out
    assert_resumes_to_the_unbroken_answers(cli)


@pytest.mark.long
def test_the_wall_time_stops_it_and_more_processes_go_on(cli):
    write_estimate()
    done = cli(*ESTIMATE, "--wall-time", "0.001")
    assert (done.status, "stopped early by the wall time" in done.err) == (75, True)
    assert_resumes_to_the_unbroken_answers(cli, n=2)


@pytest.mark.long
@LONG
def test_a_chain_of_the_shortest_jobs_with_pilots_comes_to_the_unbroken_answers(cli):
    write_estimate(PILOTED)
    counts = []
    while (done := cli(*ESTIMATE, "--resume", "--wall-time", "0.001")).status == 75:
        counts.append(facts(cli)["particles"])
        assert len(counts) < 30, counts
    assert "pilot of rank" in done.ok().out
    assert 1 < len(counts) == len(set(counts))
    cli(*ESTIMATE, "-o", "whole").ok()
    assert_same_answers("out", "whole")


@pytest.mark.long
@pytest.mark.parametrize("kind", [TINY, pytest.param(PILOTED, marks=LONG)], ids=["tiny", "piloted"])
def test_a_second_job_is_refused_and_a_killed_one_resumes(cli, kind):
    write_estimate(kind)
    waits = doing("open('waiting', 'w'); time.sleep(60)")
    with started(*DLRA, *ESTIMATE, n=2, env=waits) as job:
        until(Path("waiting").exists)
        before = contents("out")
        cli(*ESTIMATE, "--overwrite").refused("another job is writing")
        assert (facts(cli)["status"], contents("out")) == ("running", before)
        job.kill()
    until(lambda: facts(cli)["status"] == "interrupted", timeout=10)
    assert_resumes_to_the_unbroken_answers(cli)


def test_an_error_in_a_quantity_on_one_process_ends_all(cli):
    write_estimate()
    done = dlra(*ESTIMATE, n=2, env=doing("if process == 1: raise KeyError('boom')"), timeout=40)
    assert done.status == 1, done.err
    assert "boom" in done.err
    assert "the quantity 'hot'" in done.err
    assert "status    failed" in cli("info", "out").out
    assert "boom" in facts(cli)["error"]
    assert_resumes_to_the_unbroken_answers(cli)


@pytest.mark.long
@LONG
def test_a_full_disk_ends_all_with_the_cause_and_leaves_the_last_file(cli, disk):
    write_estimate()
    fills = doing("open('full', 'w')")
    full = disk(FULL_AFTER="full", WRITE_ERRNO=errno.ENOSPC)
    done = launch(*full, *DLRA, *ESTIMATE, n=2, env=fills, timeout=40)
    done.refused("cannot write to out", "No space left", "--resume", status=1)
    assert not list(Path("out").glob("*.partial"))
    assert_resumes_to_the_unbroken_answers(cli)
