"""HTTP to a server on loopback, bypassing any proxy in the environment."""

from urllib.error import HTTPError
from urllib.request import HTTPSHandler, ProxyHandler, build_opener


def get(request, context=None):
    """The status and the text. The status is None if nothing answers."""
    opener = build_opener(ProxyHandler({}), HTTPSHandler(context=context))
    try:
        with opener.open(request, timeout=30) as response:
            return response.status, response.read().decode()
    except HTTPError as error:
        return error.code, error.read().decode()
    except OSError as error:
        return None, str(error)
