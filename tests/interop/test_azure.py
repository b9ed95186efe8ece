import unittest

from azure.core.credentials import AzureSasCredential
from azure.core.exceptions import HttpResponseError
from azure.data.tables import TableClient, TableTransactionError
from azure.storage.blob import ContainerClient, PartialBatchErrorException

from servers import start


class Blobs(unittest.TestCase):
    def setUp(self):
        self.client = ContainerClient(start("interop_vendors"), "box", AzureSasCredential("sig=dummy"), retry_total=0)

    def test_writes(self):
        self.assertEqual([part.status_code for part in self.client.delete_blobs("a", "b é")], [202, 202])
        self.assertEqual([part.status_code for part in self.client.set_standard_blob_tier_blobs("Cool", "a")], [200])

    def test_a_failing_write_costs_only_its_part(self):
        with self.assertRaises(PartialBatchErrorException) as raised:
            self.client.delete_blobs("a", "missing", "b")
        self.assertEqual([part.status_code for part in raised.exception.parts], [202, 404, 202])

    def test_a_refused_batch(self):
        with self.assertRaises(HttpResponseError) as raised:
            self.client.delete_blobs(*"abcdef")
        self.assertEqual((raised.exception.status_code, raised.exception.error_code), (400, "TooManyCalls"))


class Tables(unittest.TestCase):
    def submit(self, *operations):
        client = TableClient(start("interop_vendors"), "items", credential=AzureSasCredential("sig=dummy"), retry_total=0)
        return client.submit_transaction([(verb, {"PartitionKey": "p", "RowKey": key}) for verb, key in operations])

    def test_writes(self):
        answers = self.submit(("create", "a"), ("upsert", "é"), ("delete", "c"))
        self.assertEqual([answer["etag"] for answer in answers], ['W/"POST"', 'W/"PATCH"', 'W/"DELETE"'])

    def test_a_failing_write_has_its_index(self):
        with self.assertRaises(TableTransactionError) as raised:
            self.submit(("create", "a"), ("create", "b"), ("delete", "missing"), ("create", "d"))
        self.assertEqual((raised.exception.index, raised.exception.error_code), (2, "ResourceNotFound"))

    def test_a_refused_batch(self):
        with self.assertRaisesRegex(HttpResponseError, "^the batch has more calls than the limit of 5"):
            self.submit(*[("create", key) for key in "abcdef"])
