"""Enough of the Hub, on loopback, for the real `huggingface_hub` and `datasets` clients."""

import base64
import hashlib
import json
import re
import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path
from urllib.parse import parse_qs, quote, unquote, urlsplit

import datasets
import huggingface_hub
import transformers
from huggingface_hub import HfFileSystem, constants

TOKEN = "hf_token_for_tests"


class FakeHub:
    def __init__(self, home):
        self.home = home
        self.repos = {}  # "owner/name" or "datasets/owner/name" -> {path: bytes}
        self.private = set()
        self.commits = []  # (repo, paths)
        self.faults = []  # [pattern of "METHOD path", status or "drop" or "cut", times, headers]
        self.bytes_served = 0
        self.requests = []  # "METHOD path"
        self.earlier = {}  # commit -> {path: bytes}
        self._server = ThreadingHTTPServer(("127.0.0.1", 0), type("Handler", (_Handler,), {"hub": self}))
        self.url = f"http://127.0.0.1:{self._server.server_port}"

    def __enter__(self):
        threading.Thread(target=self._server.serve_forever, kwargs={"poll_interval": 0.02}, daemon=True).start()
        return self

    def __exit__(self, *_):
        self._server.shutdown()
        self._server.server_close()

    @property
    def env(self):
        return {
            "HF_ENDPOINT": self.url,
            "HF_HOME": str(self.home),
            "HF_HUB_CACHE": str(self.home / "hub"),
            "HF_DATASETS_CACHE": str(self.home / "datasets"),
            "HF_TOKEN": TOKEN,
            "FAKE_HUB": "1",
        }

    def fail(self, pattern, status, times=10**6, headers=None):
        self.faults.append([pattern, status, times, headers])

    def replace(self, repo, files):
        """A new commit. The one before can still be read."""
        self.earlier[self.sha(repo)], self.repos[repo] = self.repos[repo], files

    def sha(self, repo):
        return hashlib.sha1(
            repr([(path, _oid(data)) for path, data in sorted(self.repos[repo].items())]).encode()
        ).hexdigest()


def redirect(monkeypatch, env):
    """To the hub that `env` names. The clients read their settings once, at import."""
    url = env["HF_ENDPOINT"]
    monkeypatch.setattr(constants, "ENDPOINT", url)
    monkeypatch.setattr(constants, "HUGGINGFACE_CO_URL_TEMPLATE", url + "/{repo_id}/resolve/{revision}/{filename}")
    monkeypatch.setattr(constants, "HF_HUB_CACHE", env["HF_HUB_CACHE"])
    monkeypatch.setattr(constants, "HF_TOKEN_PATH", f"{env['HF_HOME']}/token")
    monkeypatch.setattr(huggingface_hub.hf_api.api, "endpoint", url)
    monkeypatch.setattr(datasets.config, "HF_ENDPOINT", url)
    monkeypatch.setattr(datasets.config, "HF_DATASETS_CACHE", Path(env["HF_DATASETS_CACHE"]))
    HfFileSystem.clear_instance_cache()
    monkeypatch.setattr(transformers.utils.hub, "_hf_api", None)


def _oid(data):
    return hashlib.sha1(data).hexdigest()


class _Handler(BaseHTTPRequestHandler):
    hub: FakeHub

    def log_message(self, *_):
        pass

    def reply(self, content, status=200, headers=None):
        body = content if isinstance(content, bytes) else json.dumps(content).encode()
        self.send_response(status)
        for name, value in {"Content-Length": len(body), **(headers or {})}.items():
            self.send_header(name, str(value))
        self.end_headers()
        if self.command != "HEAD":
            self.hub.bytes_served += len(body)
            self.wfile.write(body)

    def missing(self, code):
        self.reply({"error": code}, 404, {"X-Error-Code": code})

    def handle_request(self):
        url = urlsplit(self.path)
        path, body = unquote(url.path), self.rfile.read(int(self.headers.get("Content-Length", 0)))
        self.hub.requests.append(f"{self.command} {path}")
        for fault in self.hub.faults:
            if fault[2] and re.search(fault[0], f"{self.command} {path}"):
                fault[2] -= 1
                if fault[1] == "cut":
                    return self.reply(b"PAR1", 206, {"Content-Length": 1000})
                return None if fault[1] == "drop" else self.reply({"error": "Injected fault."}, fault[1], fault[3])
        self.signed, path = path.startswith("/signed/"), path.removeprefix("/signed")
        if path == "/api/validate-yaml":
            return self.reply({})
        writes = re.search("/(create|preupload/main|commit/main)$", path)
        if writes and self.headers.get("Authorization") != f"Bearer {TOKEN}":
            return self.reply({"error": "Invalid credentials."}, 401)
        if path == "/api/repos/create":
            return self.create(json.loads(body))
        match = re.fullmatch(r"/api/(models|datasets)/([^/]+/[^/]+)/?([^/]*)/?([^/]*)/?(.*)", path) or re.fullmatch(
            r"/(?:(datasets)/)?([^/]+/[^/]+)/(resolve)/([^/]+)/(.+)", path
        )
        repo = match and ("datasets/" * (match[1] == "datasets") + match[2])
        if repo not in self.hub.repos:
            return self.missing("RepoNotFound")
        self.commit = match[4] if match[4] in self.hub.earlier else self.hub.sha(repo)
        if match[4] not in ("", "main", self.commit):
            return self.missing("RevisionNotFound")
        self.files = self.hub.earlier.get(self.commit, self.hub.repos[repo])
        action = getattr(self, "on_" + (match[3] or "revision").replace("-", "_"), None)
        return action(repo, match[5], body, parse_qs(url.query)) if action else self.missing("EntryNotFound")

    do_GET = do_HEAD = do_POST = handle_request

    def create(self, request):
        repo = f"{request.get('organization') or 'me'}/{request['name']}"
        existed = repo in self.hub.repos
        if not existed and (request.get("private") or request.get("visibility") == "private"):
            self.hub.private.add(repo)
        self.hub.repos.setdefault(repo, {})
        self.reply({"url": f"{self.hub.url}/{repo}"}, 409 if existed else 200)

    def on_revision(self, repo, *_):
        siblings = [{"rfilename": path} for path in self.files]
        name = repo.removeprefix("datasets/")
        self.reply({"id": name, "sha": self.commit, "private": repo in self.hub.private, "siblings": siblings})

    def entries(self, repo):
        files = self.files
        folders = {path[:index] for path in files for index, character in enumerate(path) if character == "/"}
        listed = [{"type": "file", "path": path, "size": len(data), "oid": _oid(data)} for path, data in files.items()]
        for entry in listed:
            if entry["path"].endswith(".safetensors"):  # the Hub keeps these in large-file storage
                checksum = hashlib.sha256(files[entry["path"]]).hexdigest()
                entry["lfs"] = {"oid": checksum, "size": entry["size"], "pointerSize": 130}
        return listed + [{"type": "directory", "path": path, "oid": _oid(path.encode())} for path in sorted(folders)]

    def on_tree(self, repo, folder, _body, query):
        prefix = folder and folder + "/"
        inside = [entry for entry in self.entries(repo) if entry["path"].startswith(prefix)]
        if folder and not inside:
            return self.missing("EntryNotFound")
        recursive = query.get("recursive", [""])[0].lower() in ("true", "1")
        return self.reply([entry for entry in inside if recursive or "/" not in entry["path"].removeprefix(prefix)])

    def on_paths_info(self, repo, _path, body, _query):
        wanted = parse_qs(body.decode()).get("paths", [])
        self.reply([entry for entry in self.entries(repo) if entry["path"] in wanted])

    def on_resolve(self, repo, path, *_):
        if path not in self.files:
            return self.reply(b"", 404, {"X-Error-Code": "EntryNotFound", "X-Repo-Commit": self.commit})
        data = self.files[path]
        headers = {"ETag": f'"{_oid(data)}"', "X-Repo-Commit": self.commit}
        if self.command == "GET" and path.endswith(".parquet") and not self.signed:  # large files lie in storage
            return self.reply(b"", 302, {"Location": f"/signed/{repo}/resolve/{self.commit}/{quote(path)}"})
        if span := re.fullmatch(r"bytes=(\d+)-(\d+)", self.headers.get("Range", "")):
            return self.reply(data[int(span[1]) : int(span[2]) + 1], 206, headers)
        return self.reply(data, 200, headers)

    def on_preupload(self, _repo, _path, body, _query):
        files = json.loads(body)["files"]
        self.reply({"files": [{"path": f["path"], "uploadMode": "regular", "shouldIgnore": False} for f in files]})

    def on_commit(self, repo, _path, body, _query):
        lines = [json.loads(line) for line in body.splitlines()]
        files = {x["value"]["path"]: base64.b64decode(x["value"]["content"]) for x in lines if x["key"] == "file"}
        deleted = [line["value"]["path"] for line in lines if line["key"] == "deletedFile"]
        if not set(deleted) <= self.hub.repos[repo].keys():
            return self.missing("EntryNotFound")
        for path in deleted:
            del self.hub.repos[repo][path]
        self.hub.repos[repo] |= files
        self.hub.commits.append((repo, sorted(files)))
        sha = self.hub.sha(repo)
        return self.reply({"commitUrl": f"{self.hub.url}/{repo}/commit/{sha}", "commitOid": sha})
