"""Reads requests as JSON from the file named, and prints the Authorization header that botocore gives each."""

import json
import sys
from pathlib import Path

from botocore.auth import S3SigV4Auth, SigV4Auth
from botocore.awsrequest import AWSRequest
from botocore.credentials import Credentials

for sent in json.loads(Path(sys.argv[1]).read_text()):
    request = AWSRequest(sent["method"], sent["url"], sent["headers"], sent["body"].encode())
    request.context["timestamp"] = sent["headers"]["x-amz-date"]
    signer_type = S3SigV4Auth if sent["service"] == "s3" else SigV4Auth
    signer = signer_type(Credentials("AKIDEXAMPLE", "secret/key+1", sent["token"]), sent["service"], "eu-west-1")
    # botocore works out the body's hash and the token's header for itself, but must sign for the same second.
    for name in ("x-amz-content-sha256", "x-amz-security-token"):
        del request.headers[name]
    signer._modify_request_before_signing(request)
    to_sign = signer.string_to_sign(request, signer.canonical_request(request))
    signer._inject_signature_to_request(request, signer.signature(to_sign, request))
    print(request.headers["Authorization"])
