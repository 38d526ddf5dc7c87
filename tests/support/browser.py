"""Headless Chromium, which can reach loopback alone. SCREENSHOTS names a folder to keep pictures in."""

import os
import shutil
from pathlib import Path

from selenium import webdriver
from selenium.common import ElementNotInteractableException, StaleElementReferenceException
from selenium.webdriver.support.wait import WebDriverWait

FLAGS = (
    "--headless --disable-gpu --disable-quic --no-first-run --disable-background-networking --disable-sync "
    "--disable-component-update --disable-dev-shm-usage --no-proxy-server --window-size=1280,960"
)
PHONE = {"width": 375, "height": 800, "deviceScaleFactor": 1, "mobile": False}
DARK = [{"name": "prefers-color-scheme", "value": "dark"}]


class Browser(webdriver.Chrome):
    def __init__(self):
        options = webdriver.ChromeOptions()
        options.binary_location = shutil.which("chromium")
        options.set_capability("goog:loggingPrefs", {"browser": "ALL"})
        for flag in FLAGS.split() + ["--no-sandbox"] * (os.geteuid() == 0):
            options.add_argument(flag)
        options.add_argument("--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1")
        super().__init__(options, webdriver.ChromeService(shutil.which("chromedriver")))

    def eventually(self, condition, message=""):
        redrawn = [StaleElementReferenceException, ElementNotInteractableException]
        return WebDriverWait(self, 60, 0.05, redrawn).until(lambda _: condition(), message)

    def find(self, selector):
        return self.eventually(lambda: self.find_element("css selector", selector), selector)

    def text_of(self, where="body"):
        return self.find_element("css selector", where).text

    def sees(self, words, where="body"):
        self.eventually(lambda: words in self.text_of(where), f"{words!r} in {where}")

    def press(self, words):
        path = f"//*[self::button or self::a or self::summary][starts-with(., '{words}')]"

        def click():
            element = self.find_element("xpath", path)
            # The driver does not scroll to an element that is in the window, but under the page's header.
            self.execute_script("arguments[0].scrollIntoView({block: 'center'})", element)
            element.click()
            return True

        self.eventually(click, words)

    def sign_in(self, token):
        self.sees("Sign in")
        self.find("input").send_keys(token, "\n")

    def picture(self, name):
        """Keep the view as it is, and in the dark at a phone's width, where it must not be wider than the screen."""
        self.keep(name)
        self.execute_cdp_cmd("Emulation.setDeviceMetricsOverride", PHONE)
        self.execute_cdp_cmd("Emulation.setEmulatedMedia", {"features": DARK})
        try:
            assert self.execute_script("return document.documentElement.scrollWidth") <= PHONE["width"], name
            if "SCREENSHOTS" in os.environ:
                height = self.execute_script("return document.documentElement.scrollHeight")
                self.execute_cdp_cmd(
                    "Emulation.setDeviceMetricsOverride", PHONE | {"height": min(height, 2400)}
                )
                self.keep(f"{name}-narrow")
        finally:
            self.execute_cdp_cmd("Emulation.clearDeviceMetricsOverride", {})
            self.execute_cdp_cmd("Emulation.setEmulatedMedia", {"features": []})

    def keep(self, name):
        if folder := os.environ.get("SCREENSHOTS"):
            self.save_screenshot(Path(folder, f"{name}.png"))
