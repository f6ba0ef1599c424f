"""Creates a user in the moto at the given URL, and prints its key id and secret.

These are the three calls that moto allows before it starts to check signatures.
"""

import json
import sys

import boto3


def main(url: str) -> None:
    iam = boto3.client(
        "iam",
        endpoint_url=url,
        region_name="us-east-1",
        aws_access_key_id="unchecked",
        aws_secret_access_key="unchecked",
    )
    statement = {"Effect": "Allow", "Action": "dynamodb:*", "Resource": "*"}
    policy = json.dumps({"Version": "2012-10-17", "Statement": [statement]})
    iam.create_user(UserName="interop")
    iam.put_user_policy(UserName="interop", PolicyName="tables", PolicyDocument=policy)
    key = iam.create_access_key(UserName="interop")["AccessKey"]
    print(key["AccessKeyId"], key["SecretAccessKey"])


if __name__ == "__main__":
    main(sys.argv[1])
