import unittest

import pyodata
import requests

from servers import start

METADATA = b"""<edmx:Edmx Version="1.0" xmlns:edmx="http://schemas.microsoft.com/ado/2007/06/edmx">
<edmx:DataServices><Schema Namespace="S" xmlns="http://schemas.microsoft.com/ado/2008/09/edm">
<EntityType Name="Item"><Key><PropertyRef Name="Name"/></Key><Property Name="Name" Type="Edm.String"/></EntityType>
<EntityContainer Name="C"><EntitySet Name="Items" EntityType="S.Item"/></EntityContainer>
</Schema></edmx:DataServices></edmx:Edmx>"""


class PyOData(unittest.TestCase):
    def test_a_read_and_a_change_set(self):
        service = pyodata.Client(start("interop_server") + "/v2/", requests.Session(), metadata=METADATA)
        batch, changes = service.create_batch(), service.create_changeset()
        batch.add_request(service.entity_sets.Items.get_entities())
        for name in ["a", "b"]:
            changes.add_request(service.entity_sets.Items.create_entity().set(Name=name))
        batch.add_request(changes)
        self.assertEqual([[item.Name for item in items] for items in batch.execute()], [["teapot"], ["a", "b"]])
