import unittest

from facebook_business.api import FacebookAdsApi
from facebook_business.session import FacebookSession

from servers import start


class FacebookBusiness(unittest.TestCase):
    def send(self, *calls):
        session = FacebookSession(access_token="dummy")
        session.GRAPH = start("interop_server")
        batch, results = FacebookAdsApi(session, "v26.0").new_batch(), []
        for method, path, more in calls:
            batch.add(method, path, success=results.append, failure=results.append, **more)
        self.assertIsNone(batch.execute(), "nothing is left to resend")
        return results

    def test_reads_writes_and_failures(self):
        read, write, gone, missing = self.send(
            ("GET", "echo/a", {"params": {"x": "a&b"}}),
            ("POST", "echo/b", {"params": {"name": "☃"}, "headers": {"X-Part": "1"}}),
            ("DELETE", "status/204", {}),
            ("GET", "status/404", {}),
        )
        self.assertEqual((read.json()["uri"], read.json()["text"]), ("/echo/a?x=a%26b&access_token=dummy", "héllo ☃"))
        self.assertEqual((write.json()["body"], write.json()["part"]), ("name=%E2%98%83", "1"))
        self.assertEqual((gone.status(), missing.status(), missing.is_failure()), (204, 404, True))

    def test_a_file_upload(self):
        content = bytes(range(256)) + b"\r\n"
        (answer,) = self.send(("POST", "upload", {"params": {"name": "☃"}, "files": {"file1": ("cat.gif", content)}}))
        self.assertEqual(answer.json(), {
            "name": {"file": None, "bytes": list("☃".encode())},
            "file1": {"file": "cat.gif", "bytes": list(content)},
        })
