"""Runs moto's server. If it checks signatures, it knows the key "AKIAAPP" with the secret "secret"."""

import json
import os
import sys
import time

from moto.core import DEFAULT_ACCOUNT_ID
from moto.server import main
from moto.sqs.models import SQSBackend

# moto takes no lock while it picks messages, so two requests could be given the same one. With
# this interval its threads change over only when they wait.
sys.setswitchinterval(60)

receive_now = SQSBackend.receive_message


def receive_in_turns(backend, queue, count, wait_seconds, *more):
    """moto's own long poll spins, and goes by the FIFO groups that were busy when it began."""
    deadline = time.monotonic() + wait_seconds
    while not (messages := receive_now(backend, queue, count, 0, *more)):
        if time.monotonic() >= deadline:
            break
        time.sleep(0.05)
    return messages


SQSBackend.receive_message = receive_in_turns
# This check reads the whole queue five times for each message, and no test lasts four days.
SQSBackend.is_message_valid_based_on_retention_period = lambda *_: True

if "INITIAL_NO_AUTH_ACTION_COUNT" in os.environ:
    from moto.iam.models import iam_backends

    iam = iam_backends[DEFAULT_ACCOUNT_ID]["aws"]
    iam.create_user("us-east-1", "app")
    allow = {"Effect": "Allow", "Action": "sqs:*", "Resource": "*"}
    iam.put_user_policy("app", "sqs", json.dumps({"Version": "2012-10-17", "Statement": [allow]}))
    key = iam.create_access_key("app")
    key.access_key_id, key.secret_access_key = "AKIAAPP", "secret"

main()
