import os
import subprocess
import unittest

from servers import start


class Examples(unittest.TestCase):
    def test_the_printed_curl_lines_work(self):
        for example, expected in [("axum_server", "teapot"), ("hyper_server", "Hello from /b"), ("catalogue", "Teapot"), ("production", "teapot"), ("gateway", "order 1")]:
            self.assertIn(expected, subprocess.run(start(example), shell=True, capture_output=True, text=True).stdout)

    def test_the_odata_example_keeps_only_the_first_group(self):
        self.assertIn("rows: 2", subprocess.check_output([os.path.join(os.environ["EXAMPLES"], "odata")], text=True))

    def test_the_demo_gets_its_answers(self):
        output = subprocess.check_output([os.path.join(os.environ["EXAMPLES"], "demo")], text=True)
        for expected in ["<response-first>", "teapot", "404 Not Found", '"code":201', '"code":200']:
            self.assertIn(expected, output)
