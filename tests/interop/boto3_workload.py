"""Runs boto3, with its default retries, against the proxy whose URL is the argument."""

from __future__ import annotations

import os
import sys
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from decimal import Decimal
from typing import TYPE_CHECKING, Any

import boto3
from boto3.dynamodb.conditions import Attr, Key
from boto3.dynamodb.types import Binary
from botocore.exceptions import ClientError

if TYPE_CHECKING:
    from mypy_boto3_dynamodb.service_resource import DynamoDBServiceResource, Table


def connect(url: str, secret: str) -> DynamoDBServiceResource:
    return boto3.resource(
        "dynamodb",
        endpoint_url=url,
        region_name="us-east-1",
        aws_access_key_id=os.environ["MOTO_KEY_ID"],
        aws_secret_access_key=secret,
    )


@contextmanager
def refused(status: int, code: str | None = None) -> Iterator[None]:
    """Expects an error that boto3 gave up on without a retry."""
    try:
        yield
    except ClientError as error:
        reply = error.response
        assert reply["ResponseMetadata"]["HTTPStatusCode"] == status, reply
        assert reply["ResponseMetadata"]["RetryAttempts"] == 0, reply
        assert code in (None, reply["Error"]["Code"]), reply
    else:
        raise AssertionError(f"expected status {status}")


def items_come_back_unchanged(table: Table) -> None:
    item: dict[str, Any] = {
        "pk": "naïve 🦀",
        "sk": Decimal(0),
        "large": "x" * 399_000,
        "binary": Binary(b"\x00\xff"),
        "sets": [{"a", "b"}, {Decimal("1.5")}, {Binary(b"\x01")}],
        "map": {"null": None, "flag": True},
    }
    table.put_item(Item=item, ConditionExpression=Attr("pk").not_exists())
    assert table.get_item(Key={"pk": item["pk"], "sk": 0})["Item"] == item
    with refused(400, "ConditionalCheckFailedException"):
        table.put_item(Item=item, ConditionExpression=Attr("pk").not_exists())


def batches_are_read_back_in_pages(table: Table) -> None:
    rows: list[dict[str, Any]] = [{"pk": "rows", "sk": number} for number in range(60)]
    with table.batch_writer() as batch:
        for row in rows:
            batch.put_item(Item=row)
    query: dict[str, Any] = {
        "TableName": table.name,
        "KeyConditionExpression": Key("pk").eq("rows"),
        "Limit": 7,
    }
    pages = list(table.meta.client.get_paginator("query").paginate(**query))
    assert len(pages) == 9
    assert [item for page in pages for item in page["Items"]] == rows


def no_increment_is_applied_twice(table: Table) -> None:
    # The nodes apply the first increment of these counters, and then fail.
    for counter in ("applied-then-500", "applied-then-cut"):
        key: dict[str, Any] = {"pk": counter, "sk": 0}
        with refused(400, "InternalServerError"):
            table.update_item(
                Key=key,
                UpdateExpression="ADD hits :one",
                ExpressionAttributeValues={":one": 1},
            )
        assert table.get_item(Key=key)["Item"]["hits"] == 1


def main(url: str) -> None:
    table = connect(url, os.environ["MOTO_SECRET"]).create_table(
        TableName=f"boto3_{uuid.uuid4().hex}",
        AttributeDefinitions=[
            {"AttributeName": "pk", "AttributeType": "S"},
            {"AttributeName": "sk", "AttributeType": "N"},
        ],
        KeySchema=[
            {"AttributeName": "pk", "KeyType": "HASH"},
            {"AttributeName": "sk", "KeyType": "RANGE"},
        ],
        BillingMode="PAY_PER_REQUEST",
    )
    table.wait_until_exists()
    items_come_back_unchanged(table)
    batches_are_read_back_in_pages(table)
    no_increment_is_applied_twice(table)
    with refused(403):
        connect(url, "wrong").Table(table.name).delete()
    table.delete()


if __name__ == "__main__":
    main(sys.argv[1])
