"""Runs programs on real jq. Each line in is `[program, input]`, and each line out the first output, or null."""

import json
import sys

import jq


def first_output(program: str, text: str) -> object:
    try:
        return jq.compile(program).input_text(text).first()
    except (ValueError, StopIteration):
        return None


for line in sys.stdin:
    print(json.dumps(first_output(*json.loads(line))), flush=True)
