"""`streamfdr`, with MSK tokens that the test broker accepts and that last only seconds.

AWS's library signs each token as usual. The broker can check only an unsigned JWT, so the token
is wrapped in one. In the folder that the first argument names, each token is added to the file
`tokens`, and signing fails while the file `no-credentials` exists.
"""

import base64
import json
import os
import sys
import time
from pathlib import Path

# Made-up credentials, and no place where the library would look for others.
ENVIRONMENT = {
    "AWS_EC2_METADATA_DISABLED": "true",
    "AWS_ACCESS_KEY_ID": "MADEUPKEY",
    "AWS_SECRET_ACCESS_KEY": "made-up",
    "AWS_CONFIG_FILE": os.devnull,
    "AWS_SHARED_CREDENTIALS_FILE": os.devnull,
}
LIFETIME = 3  # seconds


def unsigned_jwt(**claims):
    claims |= {"sub": "admin", "exp": round(time.time()) + LIFETIME}
    parts = (json.dumps(part).encode() for part in ({"alg": "none"}, claims))
    return "".join(base64.urlsafe_b64encode(part).decode().rstrip("=") + "." for part in parts)


def run(folder):
    for name in [name for name in os.environ if name.startswith("AWS_")]:
        del os.environ[name]
    os.environ.update(ENVIRONMENT)
    from aws_msk_iam_sasl_signer import MSKAuthTokenProvider as signer

    from streamfdr.cli import main

    usual = signer.generate_auth_token_from_credentials_provider

    def sign(region, provider):
        if (folder / "no-credentials").exists():
            raise OSError(f"Could not renew {ENVIRONMENT['AWS_SECRET_ACCESS_KEY']}")
        token, _ = usual(region, provider)
        with (folder / "tokens").open("a") as file:
            print(token, file=file)
        return unsigned_jwt(msk=token), 1000 * (time.time() + LIFETIME - 1)

    signer.generate_auth_token_from_credentials_provider = sign
    main()


if __name__ == "__main__":
    run(Path(sys.argv.pop(1)))
