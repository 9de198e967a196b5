"""Uses an SDK as its own manual does, with another base URL and key: sdks.py NAME BASE_URL KEY."""

import io
import json
import sys


def github(base_url: str, key: str) -> object:
    from github import Auth, Github

    repository = Github(base_url=base_url, auth=Auth.Token(key)).get_repo("shop/site")
    titles = [issue.title for issue in repository.get_issues()]
    return [*titles, repository.create_issue("new").title]


def openai(base_url: str, key: str) -> object:
    from openai import OpenAI

    stream = OpenAI(base_url=base_url, api_key=key, max_retries=0).chat.completions.create(
        model="any", messages=[{"role": "user", "content": "Hello"}], stream=True
    )
    for chunk in stream:
        print(chunk.choices[0].delta.content, flush=True)
    return "done"


def s3(base_url: str, key: str) -> object:
    import boto3

    client = boto3.client(
        "s3", "us-east-1", endpoint_url=base_url, aws_access_key_id=key, aws_secret_access_key="x"
    )
    client.create_bucket(Bucket="shop")
    for name in ("a b/c.txt", "d", "e"):
        client.put_object(Bucket="shop", Key=name, Body=name.encode(), Metadata={"by": "bot"})
    large, copy = bytes(range(256)) * 40_000, io.BytesIO()
    client.upload_fileobj(io.BytesIO(large), "shop", "large")
    client.download_fileobj("shop", "large", copy)
    client.delete_object(Bucket="shop", Key="e")
    pages = client.get_paginator("list_objects_v2").paginate(Bucket="shop", PaginationConfig={"PageSize": 2})
    first = client.get_object(Bucket="shop", Key="a b/c.txt")
    return {
        "keys": [item["Key"] for page in pages for item in page["Contents"]],
        "first": [first["Body"].read().decode(), first["Metadata"]],
        "large_is_whole": copy.getvalue() == large,
    }


def identity(base_url: str, key: str) -> object:
    import boto3

    client = boto3.client(
        "sts", "us-east-1", endpoint_url=base_url, aws_access_key_id=key, aws_secret_access_key="x"
    )
    return client.get_caller_identity()["Arn"]


def moto_user(base_url: str, key: str) -> object:
    """Three calls straight to moto, which checks the signature of each one after them."""
    import boto3

    client = boto3.client(
        "iam", "us-east-1", endpoint_url=base_url, aws_access_key_id=key, aws_secret_access_key="x"
    )
    policy = {"Version": "2012-10-17", "Statement": [{"Effect": "Allow", "Action": "*", "Resource": "*"}]}
    client.create_user(UserName="freshd")
    client.put_user_policy(UserName="freshd", PolicyName="all", PolicyDocument=json.dumps(policy))
    made = client.create_access_key(UserName="freshd")["AccessKey"]
    return [made["AccessKeyId"], made["SecretAccessKey"]]


if __name__ == "__main__":
    uses = {use.__name__: use for use in (github, openai, s3, identity, moto_user)}
    print(json.dumps(uses[sys.argv[1]](*sys.argv[2:])))
