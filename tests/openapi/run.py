"""See scripts/test-openapi."""

import os
import subprocess
import sys
from contextlib import ExitStack
from pathlib import Path
from tempfile import TemporaryDirectory

import httpx
from stage import Stage


def run_generated_client(stage: Stage) -> None:
    document = stage.folder / "openapi.json"
    document.write_bytes(httpx.get(f"{stage.url}/openapi.json", trust_env=False).content)
    options = stage.folder / "generator.yml"
    options.write_text("content_type_overrides: {application/openmetrics-text: text/plain}")
    generate = ["openapi-python-client", "generate", "--path", document, "--meta", "none", "--fail-on-warning"]
    subprocess.run([*generate, "--config", options, "--output-path", stage.folder / "payoutd_client"], check=True)
    sys.path.append(str(stage.folder))
    import story

    story.play(stage)
    print("The generated client paid a payout, raised its fee and read its webhooks.", flush=True)


def run_schemathesis(stage: Stage, options: list[str]) -> int:
    # The stream never ends, so each request to it takes its whole time-out.
    (stage.folder / "schemathesis.toml").write_text("""
        [[operations]]
        include-path = "/v1/events/stream"
        request-timeout = 1
        generation.max-examples = 5
    """)
    environment = os.environ | {
        "SCHEMATHESIS_HOOKS": str(Path(__file__).resolve().with_name("formats.py")),
        "ADDRESSES": " ".join(stage.recipient() for _ in range(20)),
        "NO_PROXY": "127.0.0.1",
    }
    command = ["schemathesis", "run", f"{stage.url}/openapi.json", "--checks", "all", "--seed", "1", "--max-examples", "25"]
    login = ["--header", f"Authorization: Bearer {stage.token}"]
    return subprocess.run([*command, *login, *options], cwd=stage.folder, env=environment).returncode


with ExitStack() as stack:
    stage = Stage(sys.argv[1], Path(stack.enter_context(TemporaryDirectory())), stack)
    run_generated_client(stage)
    sys.exit(run_schemathesis(stage, sys.argv[2:]))
