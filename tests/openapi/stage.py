"""A regtest node with no peers, a daemon that pays from it, and a receiver for its webhooks."""

import base64
import json
import os
import socket
import subprocess
import threading
import time
from collections.abc import Callable
from contextlib import ExitStack, suppress
from http.server import BaseHTTPRequestHandler, HTTPServer
from pathlib import Path
from typing import Any

import httpx


def free_port() -> int:
    with socket.create_server(("127.0.0.1", 0)) as server:
        return server.getsockname()[1]


def wait_until(what: str, condition: Callable[[], object]) -> None:
    end = time.monotonic() + 120
    while time.monotonic() < end:
        with suppress(httpx.HTTPError):
            if condition():
                return
        time.sleep(0.1)
    raise TimeoutError(f"gave up waiting until {what}")


class Stage:
    def __init__(self, bitcoind: str, folder: Path, stack: ExitStack) -> None:
        self.folder, self.stack = folder, stack
        self.node_url, self.url = (f"http://127.0.0.1:{free_port()}" for _ in range(2))
        self.webhooks: list[dict[str, Any]] = []
        self.start_node(bitcoind)
        self.start_daemon(self.start_receiver())

    def rpc(self, method: str, *params: object, wallet: str = "hot") -> Any:
        body = {"method": method, "params": params}
        answer = httpx.post(f"{self.node_url}/wallet/{wallet}", json=body, auth=("u", "p"), trust_env=False, timeout=60)
        return answer.raise_for_status().json()["result"]

    def mine(self, blocks: int) -> None:
        self.rpc("generatetoaddress", blocks, self.rpc("getnewaddress"))

    def recipient(self) -> str:
        return self.rpc("getnewaddress", "", "bech32", wallet="users")

    def spawn(self, *command: str) -> None:
        process = subprocess.Popen(command, cwd=self.folder, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)
        self.stack.enter_context(process)
        self.stack.callback(process.terminate)

    def start_node(self, bitcoind: str) -> None:
        alone = ["-regtest", "-listen=0", "-connect=0", "-dnsseed=0"]
        login = ["-rpcuser=u", "-rpcpassword=p", f"-rpcport={httpx.URL(self.node_url).port}"]
        self.spawn(bitcoind, f"-datadir={self.folder}", *alone, *login)
        wait_until("the node answers", lambda: self.rpc("getblockchaininfo"))
        for wallet in ("hot", "users"):
            self.rpc("createwallet", wallet)
        self.mine(110)

    def start_receiver(self) -> int:
        taken = self.webhooks

        class Receiver(BaseHTTPRequestHandler):
            def do_POST(self) -> None:
                taken.append(json.loads(self.rfile.read(int(self.headers["Content-Length"]))))
                self.send_response_only(204)
                self.end_headers()

        server = HTTPServer(("127.0.0.1", 0), Receiver)
        threading.Thread(target=server.serve_forever, daemon=True).start()
        return server.server_port

    def start_daemon(self, receiver_port: int) -> None:
        (self.folder / "password").write_text("p")
        (self.folder / "secret").write_text("whsec_" + base64.b64encode(os.urandom(32)).decode())
        (self.folder / "payoutd.toml").write_text(f"""
            database = "payoutd.db"
            cycle = "1s"
            node = {{ network = "regtest", url = "{self.node_url}", user = "u", password_file = "password", wallet = "hot" }}
            fees.fixed_rate = 5
            consolidation.enabled = false
            api.listen = "{self.url.removeprefix("http://")}"
            webhook = {{ url = "http://127.0.0.1:{receiver_port}/", secret_file = "secret" }}
        """)
        payoutd = ["payoutd", "--config", str(self.folder / "payoutd.toml")]
        create = [*payoutd, "token", "create", "test", "--role", "admin"]
        self.token = subprocess.check_output(create, text=True).strip()
        self.spawn(*payoutd, "run")
        wait_until("the API answers", lambda: httpx.get(f"{self.url}/health", trust_env=False))
