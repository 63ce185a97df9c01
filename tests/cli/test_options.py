from typing import Literal

import pytest

from torchsparse.cli.flags.options import Parser, add_common_options, parse_numbers


def parse(*words):
    parser = Parser(prog="test")
    parser.add_argument("input", type=str, nargs="+")
    parser.add_argument("-o", "--output", type=str, required=True)
    parser.add_argument("--weight", type=float | None)
    parser.add_argument("--max-iter", type=int, default=3)
    parser.add_argument("--taps", type=str | None)
    parser.add_argument("--var", type=str | None)
    parser.add_argument("--region", type=float, nargs=2)
    parser.add_argument("--shape", type=tuple[int, int] | None)
    parser.add_argument("--method", type=Literal["a", "b"], default="a")
    parser.add_argument("--quiet", action="store_true")
    add_common_options(parser)
    return parser.parse_args([str(word) for word in words])


CONFIG = """# Stärke
input: in.csv
output: 2024
weight: 1e-3
max-iter: 010
taps: [-0.1, 8e-1]
var: no
region: [-5, 1e1]
shape: [2, 3]
quiet: Yes
plot:
"""


@pytest.fixture
def config(tmp_path):
    return tmp_path / "run.yaml"


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
def test_a_config_is_read_as_its_author_meant(config, encoding):
    config.write_bytes(CONFIG.replace("\n", "\r\n").replace(": 1e", ":\xa01e").encode("utf-8"))
    assert parse("--config", config).weight == 0.001
    config.write_bytes(CONFIG.encode(encoding))
    args = parse("--config", config)
    assert (args.input, args.output, args.var, args.plot) == (["in.csv"], "2024", "no", None)
    assert (args.weight, args.max_iter, args.quiet) == (0.001, 10, True)
    assert (args.region, args.shape) == ([-5, 10], (2, 3))
    assert parse_numbers("--taps", args.taps) == [-0.1, 0.8]


def test_flags_override_the_config_wherever_they_stand(config):
    config.write_text(CONFIG, encoding="utf-8")
    args = parse("--weight", "2", f"--config={config}", "other.csv")
    assert (args.weight, args.input, args.max_iter) == (2, ["other.csv"], 10)


def test_a_printed_config_reads_back(config, capsys):
    words = ["a.csv", "-o", "b.csv", "--weight", "1e-9", "--taps", "-1,2", "--region", "1", "2"]
    with pytest.raises(SystemExit):
        parse(*words, "--print_config")
    config.write_text(capsys.readouterr().out)
    again = parse("--config", config).as_dict()
    assert again | {"config": None} == parse(*words).as_dict()


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("var: a\nwieght: 1", "no option 'wieght' on line 2; did you mean weight"),
        ("max_iter: 1\nmax-iter: 2", "set again on line 2"),
        ("weight: 0,15", "--weight must be a number.*'0,15'"),
        ("weight:\n  value: 1", "check the indentation"),
        ("quiet: maybe", "true or false"),
        ("var: a\n\tweight: 1", "not valid YAML on line 2"),
        ("weight=1", "holds no settings"),
        ("", "holds no settings"),
        ("var: température", "legacy code page"),
        ("#" * 2**21, "the limit"),
    ],
    ids=range(10),
)
def test_a_faulty_config_is_named(config, content, message):
    config.write_bytes(content.encode("cp1252"))
    with pytest.raises(ValueError, match=message):
        parse("in.csv", "-o", "out.csv", "--config", config)


@pytest.mark.parametrize("flag", ["-o", "--plot"])
def test_no_output_replaces_the_config(config, flag):
    config.write_text(CONFIG, encoding="utf-8")
    link = config.with_name("link.png")
    link.symlink_to(config)
    for name in (config, link):
        with pytest.raises(ValueError, match="is the config file itself"):
            parse("--config", config, flag, name)


def test_values_may_begin_with_a_minus():
    args = parse("a", "-o", "b", "--taps", "-0.1,0.8", "--var", "-inf,1", "--region", "-1e1", "-.5")
    assert (args.taps, args.var, args.region) == ("-0.1,0.8", "-inf,1", [-10, -0.5])


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("-o b --wieght 1", "no option --wieght; did you mean --weight"),
        ("-o b --max-iter 1.5", "--max-iter must be a whole number, found '1.5'"),
        ("-o b --method c", "--method must be one of 'a', 'b', found 'c'"),
        ("-o b --config", "needs the name"),
        ("-o b --config absent.yaml", "absent.yaml: no such file"),
        ("", "required: --output"),
    ],
)
def test_a_faulty_flag_is_named(words, message):
    with pytest.raises(ValueError, match=message):
        parse("a", *words.split())
