import unittest

import requests
from fhirclient.models.bundle import Bundle
from fhirclient.models.observation import Observation
from fhirclient.models.operationoutcome import OperationOutcome
from fhirclient.models.patient import Patient
from fhirclient.server import FHIRServer

from servers import start

URN = "urn:uuid:00000000-0000-0000-0000-000000000001"


def patient(name, url="Patient"):
    resource = {"resourceType": "Patient", "name": [{"text": name}]}
    return {"fullUrl": URN, "resource": resource, "request": {"method": "POST", "url": url}}


def observation(url="Observation"):
    resource = {"resourceType": "Observation", "status": "final", "code": {"text": URN}, "subject": {"reference": URN}}
    return {"resource": resource, "request": {"method": "POST", "url": url}}


def request(method, url):
    return {"request": {"method": method, "url": url}}


class Fhir(unittest.TestCase):
    def setUp(self):
        self.server = FHIRServer(None, start("fhir"))

    def send(self, kind, *entries):
        return Bundle(Bundle({"type": kind, "entry": list(entries)}).create(self.server)).entry

    def stored(self):
        return [resource.as_json() for kind in (Patient, Observation) for resource in kind.where({}).perform_resources_iter(self.server)]

    def test_a_transaction_fills_in_a_reference_to_a_later_entry(self):
        listed, observed, created = self.send("transaction", request("GET", "Patient"), observation(), patient("Zoë ☃"))
        self.assertEqual([entry.response.status for entry in (listed, observed, created)], ["200 OK", "201 Created", "201 Created"])
        stored = Observation.read(observed.resource.id, self.server)
        self.assertEqual((stored.subject.reference, stored.code.text), (created.response.location, URN))
        self.assertEqual(Patient.read(created.resource.id, self.server).name[0].text, "Zoë ☃")
        self.assertIn(created.resource.id, [entry.resource.id for entry in listed.resource.entry])

    def test_a_failed_transaction_is_one_outcome_and_is_rolled_back(self):
        [kept] = self.send("transaction", patient("kept"))
        before = self.stored()
        with self.assertRaises(requests.HTTPError) as raised:
            self.send("transaction", patient("lost"), observation("Patient"), request("DELETE", kept.response.location))
        [issue] = OperationOutcome(raised.exception.response.json()).issue
        self.assertEqual((raised.exception.response.status_code, issue.expression), (400, ["Bundle.entry[1]"]))
        self.assertEqual(self.stored(), before)

    def test_a_batch_keeps_what_succeeded(self):
        before = len(self.stored())
        entries = self.send("batch", patient("kept"), request("GET", "Patient/9999"), observation())
        self.assertEqual([entry.response.status[:3] for entry in entries], ["201", "404", "201"])
        self.assertEqual(entries[1].response.outcome.issue[0].diagnostics, "there is no such resource")
        entries = self.send("batch", patient("refused", "Observation"), observation())
        self.assertEqual([entry.response.status[:3] for entry in entries], ["400", "424"])
        self.assertEqual(len(self.stored()), before + 2)
