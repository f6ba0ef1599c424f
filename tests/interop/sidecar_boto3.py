"""Counts with boto3, at its default retries, through the proxy whose URL is the argument.

Prints how many increments were acknowledged, and how many ended in an error.
"""

from __future__ import annotations

import socket
import sys
import time
from urllib.parse import urlsplit

import boto3
from botocore.config import Config
from botocore.exceptions import BotoCoreError, ClientError


def wait_for(url: str) -> None:
    """Returns once the proxy listens, so that a slow restart costs no more."""
    address = urlsplit(url)
    while True:
        with socket.socket() as probe:
            if probe.connect_ex((address.hostname, address.port)) == 0:
                return
        time.sleep(0.01)


def main(url: str) -> None:
    client = boto3.client(
        "dynamodb",
        endpoint_url=url,
        region_name="us-east-1",
        aws_access_key_id="app",
        aws_secret_access_key="secret",
        config=Config(read_timeout=1),
    )
    acknowledged = unknown = 0
    for number in range(40):
        try:
            client.update_item(
                TableName="counters",
                Key={"id": {"S": str(number)}},
                UpdateExpression="ADD hits :one",
                ExpressionAttributeValues={":one": {"N": "1"}},
            )
            acknowledged += 1
        except (BotoCoreError, ClientError) as error:
            print(number, error, file=sys.stderr)
            unknown += 1
            wait_for(url)
    print(acknowledged, unknown)


if __name__ == "__main__":
    main(sys.argv[1])
