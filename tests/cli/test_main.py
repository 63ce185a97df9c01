import signal
import subprocess
import sys
import threading

import pytest

from torchsparse import __version__
from torchsparse.cli.main import main


def python(code, *arguments, **settings):
    command = [sys.executable, "-c", code, *map(str, arguments)]
    return subprocess.Popen(command, stdout=subprocess.PIPE, text=True, **settings)


def test_help_imports_no_torch():
    code = """
import contextlib, sys
from torchsparse.cli.main import _COMMANDS, main
main(["--help"])
for name in _COMMANDS:
    with contextlib.suppress(SystemExit):
        main([name, "--help"])
sys.exit("torch" in sys.modules)
"""
    process = python(code)
    assert "usage: torchsparse solve" in process.communicate()[0]
    assert process.returncode == 0


def test_a_closed_pipe_ends_quietly():
    code = "from torchsparse.cli.main import main; input(); raise SystemExit(main(['--help']))"
    process = python(code, stdin=subprocess.PIPE, stderr=subprocess.PIPE)
    process.stdout.close()
    assert process.communicate("\n")[1] == ""
    assert process.returncode == 141


def test_version_and_unknown_commands(capsys):
    assert main(["--version"]) == 0
    assert main(["slove\x1b"]) == 2
    out, err = capsys.readouterr()
    assert out == f"torchsparse {__version__}\n"
    assert err.startswith("torchsparse: error: no command")
    assert "\x1b" not in err


def test_it_runs_outside_the_main_thread(capsys):
    thread = threading.Thread(target=main, args=(["solve"],))
    thread.start()
    thread.join()
    assert "required: --matrix" in capsys.readouterr().err


@pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX signals")
@pytest.mark.parametrize("name", ["SIGINT", "SIGTERM", "SIGHUP"])
def test_an_interrupted_command_leaves_the_old_output_and_nothing_else(tmp_path, name):
    code = """
import signal, sys, time
from torchsparse.cli import main, solve
from torchsparse.io.atomic import atomic_path

def run(args):
    with atomic_path(args.output) as partial:
        partial.write_text("half")
        print("writing", flush=True)
        time.sleep(60)

# The test runner may itself have been started with these ignored.
signal.signal(signal.SIGINT, signal.default_int_handler)
signal.signal(signal.SIGHUP, signal.SIG_DFL)
solve.run = run
sys.exit(main.main(["solve", "--matrix", "A", "--data", "b", "-o", sys.argv[1]]))
"""
    output = tmp_path / "x.csv"
    output.write_text("old")
    process = python(code, output, stderr=subprocess.PIPE)
    assert process.stdout.readline() == "writing\n"
    process.send_signal(getattr(signal, name))
    assert process.communicate()[1] == "torchsparse: interrupted\n"
    assert process.returncode == 130
    assert [path.read_text() for path in tmp_path.iterdir()] == ["old"]
