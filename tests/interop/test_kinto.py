import logging
import unittest

import kinto_http

from servers import start

logging.getLogger("kinto_http").setLevel(logging.CRITICAL)


class Kinto(unittest.TestCase):
    def setUp(self):
        self.client = kinto_http.Client(server_url=start("kinto"), auth=("dummy", "dummy"), bucket="b", collection="c")

    def test_more_writes_than_one_batch_holds_and_then_deletes(self):
        with self.client.batch() as batch:
            for number in range(30):
                batch.create_record(id=str(number), data={"name": f"héllo ☃ {number}"})
        self.assertEqual(len(batch.results()), 30)
        with self.client.batch() as batch:
            batch.delete_record(id="29")
            batch.delete_record(id="0")
        self.assertEqual([result["data"]["name"] for result in batch.results()], ["héllo ☃ 29", "héllo ☃ 0"])

    def test_a_failing_write(self):
        with self.assertRaises(kinto_http.KintoBatchException) as raised:
            with self.client.batch() as batch:
                batch.create_record(id="kept", data={})
                batch.delete_record(id="missing")
        self.assertEqual([error.response.status_code for error in raised.exception.exceptions], [404])
        self.assertEqual(self.client.get_record(id="kept"), {"data": {}})

    def test_a_refused_batch(self):
        with self.assertRaisesRegex(kinto_http.KintoException, "limit of 25"):
            with self.client.batch() as batch:
                batch.session.batch_max_requests = 26
                for number in range(26):
                    batch.delete_record(id=str(number))
