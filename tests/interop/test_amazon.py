import re
import unittest
import urllib.request
from xml.etree import ElementTree

import bottlenose
import zeep

from servers import start


def host():
    return re.search(r"127\.0\.0\.1:\d+", start("catalogue")).group()


class Zeep(unittest.TestCase):
    def setUp(self):
        self.service = zeep.Client("catalogue.wsdl").create_service("{urn:catalogue}Binding", f"http://{host()}/onca/soap")

    def test_a_shared_value_and_a_failing_call(self):
        found, missing = self.service.ItemLookup(Shared={"ItemId": "2"}, Request=[{}, {"ItemId": "9"}])
        self.assertEqual((found["Items"].Title, missing["Errors"].Error.Code), ("Café & cup", "NoSuchItem"))

    def test_too_many_calls_are_a_fault(self):
        with self.assertRaisesRegex(zeep.exceptions.Fault, "limit of 2"):
            self.service.ItemLookup(Request=[{"ItemId": "1"}] * 3)


class PlainHttp(urllib.request.HTTPSHandler):
    """bottlenose writes only https URLs, and the example has no TLS."""

    def https_open(self, request):
        return urllib.request.HTTPHandler().http_open(request)


class Bottlenose(unittest.TestCase):
    def lookup(self, secret):
        bottlenose.api.SERVICE_DOMAINS["LOOPBACK"] = (host(), host())
        urllib.request.install_opener(urllib.request.build_opener(PlainHttp))
        self.addCleanup(urllib.request.install_opener, None)
        client = bottlenose.Amazon("dummy", secret, "tag", Region="LOOPBACK")
        answer = client.ItemLookup(**{"ItemLookup.1.ItemId": "9", "ItemLookup.2.ItemId": "2"})
        return list(ElementTree.fromstring(answer).itertext())

    def test_a_signed_batch(self):
        self.assertEqual(self.lookup("dummy-secret"), ["NoSuchItem", "No such item", "Café & cup"])

    def test_a_wrong_signature_fails_every_call(self):
        self.assertEqual(self.lookup("wrong"), ["Forbidden", "The signature does not match"] * 2)
