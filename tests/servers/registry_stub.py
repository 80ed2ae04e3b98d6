"""The part of Confluent's registry API that we use, in a thread: quick, and easy to break."""

import json
import ssl
import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import unquote, urlsplit


class RegistryStub:
    """With `tls`, a certificate and its key, it also demands that certificate of its clients."""

    def __init__(self, tls=None):
        self.schemas = {}  # by id or GUID, as text
        self.subjects = {}  # each one's ids, in the order of its versions
        self.requests = []  # methods and paths
        self.authorization = None  # the header to demand
        self.reply = None  # a status and a body, to give in place of every answer
        self.read_only = False
        self.running = threading.Event()  # clear it to leave requests unanswered
        self.running.set()
        self._server = ThreadingHTTPServer(("127.0.0.1", 0), _Handler)
        self._server.stub = self
        self._server.handle_error = lambda *_: None  # a client that has given up
        if tls:
            context = ssl.create_default_context(ssl.Purpose.CLIENT_AUTH, cafile=tls[0])
            context.load_cert_chain(*tls)
            context.verify_mode = ssl.CERT_REQUIRED
            self._server.socket = context.wrap_socket(self._server.socket, server_side=True)
        self.url = f"http{'s' if tls else ''}://127.0.0.1:{self._server.server_port}"

    def __enter__(self):
        threading.Thread(target=self._server.serve_forever, args=[0.01], daemon=True).start()
        return self

    def __exit__(self, *_):
        self.running.set()
        self._server.shutdown()
        self._server.server_close()

    def add(self, schema, kind=None, *, subject=None, references=(), id=None):
        """Register text, or an Avro schema as Python data. `references` maps names to subjects."""
        id = str(id or len(self.schemas) + 1)
        stored = {"schema": schema if isinstance(schema, str) else json.dumps(schema)}
        if kind:
            stored["schemaType"] = kind
        if references:
            stored["references"] = [
                {"name": name, "subject": where, "version": len(self.subjects.get(where, [0]))}
                for name, where in references.items()
            ]
        self.schemas[id] = stored
        self.subjects.setdefault(subject, []).append(id)
        return int(id) if id.isdecimal() else id

    def answer(self, method, path, body):
        match method, [unquote(part) for part in path.split("/")[1:]]:
            case "GET", ["schemas", "ids" | "guids", id] if id in self.schemas:
                return 200, self.schemas[id]
            case "GET", ["subjects", subject, "versions", version] if subject in self.subjects:
                return 200, self.schemas[self.subjects[subject][int(version) - 1]]
            case "POST", ["subjects", subject]:
                for id in self.subjects.get(subject, ()):
                    if self.schemas[id]["schema"] == body["schema"]:
                        return 200, {"id": int(id)}
            case "POST", ["subjects", subject, "versions"]:
                if self.read_only:
                    return 403, {"error_code": 40301, "message": "Denied"}
                return 200, {"id": self.add(body["schema"], subject=subject)}
        return 404, {"error_code": 40403, "message": "Schema not found"}


class _Handler(BaseHTTPRequestHandler):
    def do_GET(self):
        stub, path = self.server.stub, urlsplit(self.path).path
        stub.requests.append((self.command, path))
        stub.running.wait()
        sent = self.rfile.read(int(self.headers.get("Content-Length", 0)))
        login = self.headers.get("Authorization")
        if stub.authorization not in (None, login):
            status, body = 401, {"error_code": 401, "message": f"Not {login}"}
        else:
            status, body = stub.reply or stub.answer(self.command, path, json.loads(sent or "{}"))
        text = body if isinstance(body, bytes) else json.dumps(body).encode()
        self.send_response(status)
        self.send_header("Content-Length", str(len(text)))
        if status == 302:
            self.send_header("Location", f"{stub.url}/moved")
        self.end_headers()
        self.wfile.write(text)

    do_POST = do_GET

    def log_message(self, *_):
        pass
