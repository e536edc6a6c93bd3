#!/usr/bin/python3
"""A service that signs each visit with a secret, and keeps it in SQLite."""

import hmac
import signal
import sqlite3
import sys
from http.server import BaseHTTPRequestHandler, HTTPServer
from pathlib import Path

database = sqlite3.connect("/data/visits.db")
database.executescript("PRAGMA journal_mode = WAL; CREATE TABLE IF NOT EXISTS v (s)")


class Handler(BaseHTTPRequestHandler):
    def do_GET(self) -> None:
        key = Path("/run/secrets/password").read_bytes()
        signature = hmac.digest(key, self.path.encode(), "sha256")
        with database:
            database.execute("INSERT INTO v VALUES (?)", [signature])
        self.send_response(200)
        self.end_headers()


signal.signal(signal.SIGHUP, lambda *_: print("reloaded", flush=True))
signal.signal(signal.SIGTERM, lambda *_: sys.exit())
HTTPServer(("127.0.0.1", 8000), Handler).serve_forever()
