"""The part of Confluent's registry API that we use, in a thread: quick, and easy to break."""

import json
import ssl
import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import parse_qsl, unquote, urlsplit

NOT_FOUND = 404, {"error_code": 40403, "message": "Schema not found"}


class RegistryStub:
    """With `tls`, a certificate and its key, it also demands that certificate of its clients."""

    def __init__(self, tls=None):
        self.schemas = {}  # by id or GUID, as text
        self.subjects = {}  # each one's ids, in the order of its versions
        self.requests = []  # methods and paths
        self.last = None  # the latest request's headers and body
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
        context = _context(subject)
        self.schemas[context + id] = stored
        self.subjects.setdefault(subject, []).append(id)
        return int(id) if id.isdecimal() else id

    def by_id(self, id, query):
        return (200, self.schemas[id]) if id in self.schemas else NOT_FOUND

    def answer(self, method, path, query, body):
        match method, [unquote(part) for part in path.split("/")[1:]]:
            case "GET", ["schemas", "ids" | "guids", id]:
                return self.by_id(id, query)
            case "GET", ["subjects"]:
                return 200, list(filter(None, self.subjects))
            case "GET", ["subjects", subject, "versions", version] if subject in self.subjects:
                id = _context(subject) + self.subjects[subject][int(version) - 1]
                return 200, self.schemas[id] | {"subject": subject}
            case "POST", ["subjects", subject]:
                for id in self.subjects.get(subject, ()):
                    if self.schemas[id]["schema"] == body["schema"]:
                        return 200, {"id": int(id)}
            case "POST", ["subjects", subject, "versions"]:
                if self.read_only:
                    return 403, {"error_code": 40301, "message": "Denied"}
                return 200, {"id": self.add(body["schema"], subject=subject)}
        return NOT_FOUND


def _context(subject):
    return subject[: subject.rindex(":") + 1] if subject and subject.startswith(":.") else ""


# Each of these follows its registry's source in how it answers for an id.


class Confluent(RegistryStub):
    """Looks for the id under the subject in any context, and then in the default context."""

    def __init__(self):
        super().__init__()
        self.serialized = {}  # by id, the answer to `format=serialized`

    def by_id(self, id, query):
        if query.get("format") == "serialized" and id in self.serialized:
            return 200, self.schemas[id] | {"schema": self.serialized[id]}
        for subject in sorted(filter(None, self.subjects), key=_context):
            context = _context(subject)
            if (
                subject.removeprefix(context) == query.get("subject")
                and id in self.subjects[subject]
            ):
                return 200, self.schemas[context + id] | {"subject": subject}
        return super().by_id(id, query)


class Redpanda(Confluent):
    """With ACLs, it does not say whether an id exists."""

    def by_id(self, id, query):
        answer = super().by_id(id, query)
        denial = 403, {"error_code": 403, "message": "Forbidden (missing required ACLs)"}
        return denial if answer == NOT_FOUND else answer


class Apicurio(RegistryStub):
    """From 3.1.1, `format=serialized` is refused for Avro, and gives raw bytes for Protobuf."""

    def by_id(self, id, query):
        status, stored = super().by_id(id, query)
        if status != 200 or "format" not in query:
            return status, stored
        if "schemaType" not in stored:
            return 400, {"error_code": 400, "message": "Invalid format 'serialized' for AVRO"}
        return 200, stored | {"schema": "\n\x0cschema.proto\x22\ufffd"}


class Karapace(RegistryStub):
    """Ignores the subject, and cannot serialize an `optional` or a `map` field."""

    def by_id(self, id, query):
        status, stored = super().by_id(id, query)
        if "format" in query and any(x in stored.get("schema", "") for x in ("optional", "map<")):
            return 500, b"Internal Server Error"
        return status, stored


DIALECTS = (Confluent, Redpanda, Apicurio, Karapace)


class _Handler(BaseHTTPRequestHandler):
    def do_GET(self):
        stub, path = self.server.stub, urlsplit(self.path).path
        stub.requests.append((self.command, path))
        stub.running.wait()
        sent = self.rfile.read(int(self.headers.get("Content-Length", 0)))
        stub.last = self.headers, sent
        login, query = self.headers.get("Authorization"), dict(parse_qsl(urlsplit(self.path).query))
        if stub.authorization not in (None, login):
            status, body = 401, {"error_code": 401, "message": f"Not {login}"}
        else:
            status, body = stub.reply or stub.answer(
                self.command, path, query, json.loads(sent or "{}")
            )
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
