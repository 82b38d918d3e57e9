"""A campaign's results as JUnit XML, for a CI server."""

import re
from collections.abc import Mapping
from typing import Any
from xml.etree import ElementTree

from hil.report.campaign import reasons

_NOT_XML = re.compile("[^\t\n\r\x20-\ud7ff\ue000-\ufffd\U00010000-\U0010ffff]")


def junit_xml(tables: Mapping[str, Any]) -> bytes:
    results = [*tables["runs"], *tables.get("guards", ())]
    if tables["error"] and not any(result["verdict"] == "error" for result in results):
        results.append({"name": "campaign", "verdict": "error", "error": tables["error"], "repeat": tables["repeat"]})
    results += [{**each, "verdict": "skipped"} for each in (*tables["not_run"], *tables["not_applicable"])]
    verdicts = ["skipped" if "known_failure" in result else result["verdict"] for result in results]
    seconds = [result.get("timing", {}).get("wall_s") or 0.0 for result in results]
    counted = {"failures": "fail", "errors": "error", "skipped": "skipped"}
    attributes = {"name": tables["suite"], "time": f"{sum(seconds):.3f}", "tests": str(len(results))}
    attributes |= {key: str(verdicts.count(verdict)) for key, verdict in counted.items()}
    root = ElementTree.Element("testsuites", attributes)
    suite = ElementTree.SubElement(root, "testsuite", attributes)
    for result, verdict, wall_s in zip(results, verdicts, seconds, strict=True):
        case = ElementTree.SubElement(suite, "testcase", classname=tables["suite"], name=result["name"])
        case.set("time", f"{wall_s:.3f}")
        if verdict == "skipped":
            message = result.get("reason") or f"known failure: {result['known_failure']}"
            ElementTree.SubElement(case, "skipped", message=message)
        elif verdict != "pass":
            tag, why = "failure" if verdict == "fail" else "error", reasons(result)
            ElementTree.SubElement(case, tag, message=why[0]).text = "\n".join([*why, result.get("repeat", "")])
    ElementTree.indent(root)
    text = _NOT_XML.sub("\ufffd", ElementTree.tostring(root, encoding="unicode"))
    return f'<?xml version="1.0" encoding="utf-8"?>\n{text}\n'.encode()
