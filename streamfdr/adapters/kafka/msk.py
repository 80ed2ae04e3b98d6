"""Tokens for Amazon MSK's IAM authentication. Needs `streamfdr[aws]`."""

import logging
import os
import re
import threading
import time
from collections.abc import Mapping
from functools import cache
from typing import Any

from streamfdr.errors import ConfigError, Unavailable

logger = logging.getLogger("streamfdr.kafka")

MECHANISM = "AWS_MSK_IAM"  # the name that AWS's Java library uses
REGION = "aws.region"

_MECHANISM_KEYS = ("sasl.mechanism", "sasl.mechanisms")
_BROKER_REGION = re.compile(r"\.kafka(?:-serverless)?\.([a-z0-9-]+)\.amazonaws\.com")
_RETRY = 2.0  # seconds


def client_properties(properties: Mapping[str, str], brokers: str) -> dict[str, Any]:
    """The user's properties, with `AWS_MSK_IAM` put in terms that librdkafka knows."""
    if not any(properties.get(key, "").upper() == MECHANISM for key in _MECHANISM_KEYS):
        if REGION in properties:
            raise ConfigError(f"`{REGION}` needs `sasl.mechanism: {MECHANISM}` under `kafka:`.")
        return dict(properties)
    in_host_name = _BROKER_REGION.search(brokers)
    tokens = _tokens(properties.get(REGION) or (in_host_name[1] if in_host_name else None))
    others = {k: v for k, v in properties.items() if k not in (REGION, *_MECHANISM_KEYS)}
    oauth = {"sasl.mechanism": "OAUTHBEARER", "oauth_cb": tokens.refresh}
    return {"security.protocol": "SASL_SSL"} | others | oauth


class Tokens:
    """Signs tokens with the credentials that AWS's library finds. Only the first one can fail."""

    def __init__(self, region: str | None) -> None:
        try:
            from aws_msk_iam_sasl_signer import MSKAuthTokenProvider
            from botocore.credentials import CredentialProvider
            from botocore.session import Session
        except ImportError as error:
            raise ConfigError(
                f"{MECHANISM} cannot be used: {error}. Install streamfdr with the extra `aws`."
            ) from None
        self._signer = MSKAuthTokenProvider
        self._lock = threading.Lock()
        self._failing = False
        try:
            # One session, because each new one would assume a role again under another name, and
            # a broker refuses a connection whose principal changes.
            session = Session()
            self._provider = CredentialProvider()
            self._provider.load = lambda: session.get_credentials().get_frozen_credentials()
            self._region = (
                region or os.environ.get("AWS_REGION") or session.get_config_variable("region")
            )
            if not self._region:
                raise ConfigError(
                    f"The brokers' AWS region is unknown. Set `{REGION}` under `kafka:`."
                )
            if session.get_credentials() is None:
                raise Unavailable(f"{MECHANISM} found no AWS credentials. {_REMEDY}")
            self._token, self._expiry = self._sign()
        except (ConfigError, Unavailable):
            raise
        except Exception as error:
            raise Unavailable(_failure(error)) from None

    def refresh(self, _config: str | None) -> tuple[str, float]:
        """A token and its expiry, for a client's own thread. After a failure, the last token.

        That one stays valid for a while. If we raised, no new client could be created.
        """
        with self._lock:
            try:
                self._token, self._expiry = self._sign()
            except Exception as error:
                if not self._failing:
                    logger.warning("%s The last token is used meanwhile.", _failure(error))
                self._failing = True
                return self._token, time.time() + _RETRY
            if self._failing:
                logger.info("Tokens for MSK are being made again.")
            self._failing = False
            return self._token, self._expiry

    def _sign(self) -> tuple[str, float]:
        sign = self._signer.generate_auth_token_from_credentials_provider
        token, expiry_ms = sign(self._region, self._provider)
        return token, expiry_ms / 1000


_tokens = cache(Tokens)  # shared by all of the process's clients

_REMEDY = "Give this process an IAM role or keys, and test them with `aws sts get-caller-identity`."


def _failure(error: Exception) -> str:
    """Names only the kind of error, since its text can quote a credential."""
    response = getattr(error, "response", None)
    code = response.get("Error", {}).get("Code") if isinstance(response, dict) else None
    return f"Could not get a token for MSK from AWS ({code or type(error).__name__}). {_REMEDY}"
