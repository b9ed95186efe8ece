import json
import unittest

import httplib2
from google.api_core.exceptions import NotFound
from google.auth.credentials import AnonymousCredentials
from google.cloud import storage
from googleapiclient.http import BatchHttpRequest, HttpRequest
from googleapiclient.model import JsonModel

from servers import start


class ApiClient(unittest.TestCase):
    def send(self, calls):
        base, http, results = start("interop_server"), httplib2.Http(proxy_info=None), {}
        batch = BatchHttpRequest(lambda id, value, error: results.update({id: error or value}), f"{base}/batch")
        for id, (method, path, body) in calls.items():
            batch.add(HttpRequest(http, JsonModel().response, base + path, method, body), request_id=id)
        batch.execute(http)
        return results

    def test_reads_writes_and_failures(self):
        long_id = "é" + "x" * 200
        results = self.send({
            long_id: ("GET", "/echo/a?x=1", None),
            "write": ("POST", "/echo/b", json.dumps({"name": "héllo ☃"})),
            "gone": ("DELETE", "/status/204", None),
            "missing": ("GET", "/status/404", None),
        })
        self.assertEqual((results[long_id]["uri"], results[long_id]["text"]), ("/echo/a?x=1", "héllo ☃"))
        self.assertEqual(json.loads(results["write"]["body"]), {"name": "héllo ☃"})
        self.assertEqual(results["gone"], {})
        self.assertEqual((results["missing"].status_code, results["missing"].reason), (404, "as asked"))

    def test_a_thousand_calls(self):
        results = self.send({str(n): ("GET", f"/echo/{n}", None) for n in range(1000)})
        self.assertEqual([results[str(n)]["uri"] for n in range(1000)], [f"/echo/{n}" for n in range(1000)])


class CloudStorage(unittest.TestCase):
    def setUp(self):
        options = {"api_endpoint": start("interop_server")}
        self.client = storage.Client("project", AnonymousCredentials(), client_options=options)
        self.bucket = self.client.bucket("bucket")

    def test_reads_writes_and_deletes(self):
        read, written = self.bucket.blob("héllo ☃"), self.bucket.blob("b")
        written.metadata = {"note": "héllo ☃"}
        with self.client.batch():
            read.reload()
            written.patch()
            self.bucket.blob("c").delete()
        self.assertEqual((read.name, read.size), ("héllo ☃", 10))
        self.assertEqual((written.size, written.metadata), (1, {"note": "héllo ☃"}))

    def test_a_missing_object(self):
        with self.assertRaises(NotFound), self.client.batch():
            self.bucket.blob("missing").reload()

    def test_a_thousand_calls(self):
        blobs = [self.bucket.blob(str(n)) for n in range(1000)]
        with self.client.batch():
            for blob in blobs:
                blob.reload()
        self.assertEqual([(blob.name, blob.size) for blob in blobs], [(str(n), len(str(n))) for n in range(1000)])
