"""A pytest plugin that runs the tests marked ``devices`` in processes that have those devices.

JAX fixes its devices when it starts, and the other tests want one. So a marked test is collected,
selected and reported here as usual, but its body runs in a child process. The child is a second
pytest, which collects the same file and runs each test that it is asked for. It lasts until the
file is finished.

``devices(4)`` gives a test four CPU devices. ``devices(1, processes=2)`` runs it in two children at
once, which share their devices over loopback. ``xla_flags`` sets the children's ``XLA_FLAGS``.

Fixtures are set up in the parent too, so only the body of a test may count on the devices.
"""

import contextlib
import multiprocessing
import os
import socket
import sys
import tempfile
from multiprocessing.connection import wait

import pytest

SECONDS_FOR_A_TEST = 600
_RUNNING = pytest.StashKey[dict]()


def pytest_configure(config):
    config.addinivalue_line("markers", "devices(count, processes, xla_flags): see tests/devices.py")


@pytest.hookimpl(tryfirst=True)
def pytest_pyfunc_call(pyfuncitem):
    mark = pyfuncitem.get_closest_marker("devices")
    if mark is None:
        return None
    module = pyfuncitem.getparent(pytest.Module)
    running, wanted = module.stash.setdefault(_RUNNING, {}), repr(mark)
    if wanted not in running or not running[wanted].processes:
        running[wanted] = Children(module.path, *mark.args, **mark.kwargs)
        module.addfinalizer(running[wanted].stop)
    outcome, message = running[wanted].run(pyfuncitem.nodeid.partition("::")[2])
    if outcome == "failed":
        pytest.fail(message, pytrace=False)
    if outcome == "skipped":
        pytest.skip(message)
    return True


class Children:
    """The processes that run one file's tests, as the parent sees them."""

    def __init__(self, path, count, processes=1, xla_flags=""):
        with socket.create_server(("127.0.0.1", 0)) as unused:
            address = f"127.0.0.1:{unused.getsockname()[1]}"
        settings = {"JAX_PLATFORMS": "cpu", "JAX_NUM_CPU_DEVICES": str(count)}
        if xla_flags:
            settings["XLA_FLAGS"] = xla_flags
        context = multiprocessing.get_context("spawn")
        self.folder, self.processes = tempfile.TemporaryDirectory(prefix="jaxcnd-devices-"), {}
        for index in range(processes):
            ours, theirs = context.Pipe()
            arguments = [str(path), f"--basetemp={self.folder.name}/{index}"]
            process = context.Process(
                target=_serve, args=(theirs, arguments, settings, address, processes, index)
            )
            process.start()
            # With the child's end closed here, its death ends the wait for an answer.
            theirs.close()
            self.processes[ours] = process

    def run(self, name):
        """Return the outcome of the test ``name`` and a message. Stop if we cannot go on."""
        try:
            outcome, message = self._outcome(name)
        except BaseException:
            self.stop()
            raise
        if outcome != "passed" and len(self.processes) > 1:
            # The others may be waiting, in a collective operation, for the one that left the test.
            self.stop()
        return outcome, message

    def _outcome(self, name):
        waiting = set(self.processes)
        for pipe in waiting:
            with contextlib.suppress(ConnectionError):  # A dead child is reported below.
                pipe.send(name)
        while waiting:
            ready = wait(waiting, SECONDS_FOR_A_TEST)
            if not ready:
                pytest.fail(f"No answer in {SECONDS_FOR_A_TEST} seconds.", pytrace=False)
            pipe = ready[0]
            try:
                outcome, message = pipe.recv()
            except (EOFError, ConnectionError):
                self.processes[pipe].join(10)
                code = self.processes[pipe].exitcode
                raise pytest.fail.Exception(f"The child died with code {code}.", False) from None
            if outcome != "passed":
                return outcome, message
            waiting.remove(pipe)
        return "passed", ""

    def stop(self):
        for process in self.processes.values():
            process.kill()
        for pipe, process in self.processes.items():
            process.join()
            pipe.close()
        self.processes = {}
        self.folder.cleanup()


def _serve(pipe, arguments, settings, address, processes, index):
    # A proxy would take the loopback connection elsewhere, and the options are the parent's.
    for name in list(os.environ):
        if name.lower().endswith("_proxy") or name == "PYTEST_ADDOPTS":
            del os.environ[name]
    os.environ.update(settings)
    if processes > 1:
        import jax  # Not before the settings, which it reads as it is imported.

        jax.distributed.initialize(
            address,
            processes,
            index,
            cluster_detection_method="deactivate",
            initialization_timeout=90,
            coordinator_bind_address=address,
        )
    # These replace the project's options, which would load this plugin and leave out slow tests.
    options = ["-o", "addopts=--import-mode=importlib", "-o", "markers=slow\ndevices"]
    with open(os.devnull, "w") as silence, contextlib.redirect_stdout(silence):
        sys.exit(pytest.main([*arguments, *options, "-p", "no:cacheprovider"], [Server(pipe)]))


class Server:
    """The child's plugin. It answers each name of a test with an outcome and a message."""

    def __init__(self, pipe):
        self.pipe, self.reports = pipe, []

    def pytest_collectreport(self, report):
        if report.failed:
            print(report.longreprtext, file=sys.stderr)

    def pytest_runtest_logreport(self, report):
        self.reports.append(report)

    def pytest_runtestloop(self, session):
        items = {item.nodeid.partition("::")[2]: item for item in session.items}
        with contextlib.suppress(EOFError):
            while True:
                item, self.reports = items[self.pipe.recv()], []
                # Naming the file as what comes next keeps its fixtures, and so its compiled code.
                item.ihook.pytest_runtest_protocol(item=item, nextitem=item.parent)
                self.pipe.send(self._answer())
        return True

    def _answer(self):
        failures = [report for report in self.reports if report.failed]
        if failures:
            crash = getattr(failures[0].longrepr, "reprcrash", None)
            headline = crash.message.strip().partition("\n")[0] if crash else "In the child:"
            printed = [f"{title}:\n{text}" for title, text in self.reports[-1].sections]
            return "failed", "\n\n".join([headline, *(r.longreprtext for r in failures), *printed])
        skips = [report.longreprtext for report in self.reports if report.skipped]
        return ("skipped", skips[0]) if skips else ("passed", "")
