"""Headless Chromium, driven by the DevTools protocol over a pair of pipes."""

import base64
import json
import os
import select
import subprocess

from tests.daemon.fakes import wait_until

PATIENCE_S = 90
FLAGS = (
    "--headless",
    "--disable-gpu",
    "--disable-quic",
    "--no-first-run",
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-extensions",
    "--disable-sync",
    "--no-proxy-server",
    "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1",
    "--remote-debugging-pipe",
)


class Browser:
    def __init__(self, program, folder):
        flags = [*FLAGS, f"--user-data-dir={folder}", *["--no-sandbox"] * (os.geteuid() == 0)]
        self._process = subprocess.Popen(  # it wants its pipes as descriptors 3 and 4
            ["sh", "-c", 'exec "$@" 3<&0 4>&1 </dev/null >/dev/null', "sh", program, *flags],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=subprocess.DEVNULL,
            bufsize=0,
        )
        self._unread, self._count, self._session, self.events = b"", 0, {}, []
        tab = self.call("Target.createTarget", url="about:blank")
        self._session = self.call("Target.attachToTarget", flatten=True, **tab)
        for domain in ("Runtime", "Log", "Network"):
            self.call(f"{domain}.enable")

    def close(self):
        self._process.terminate()
        self._process.communicate(timeout=60)

    def call(self, method, **params):
        self._count += 1
        request = {"id": self._count, "method": method, "params": params, **self._session}
        self._process.stdin.write(json.dumps(request).encode() + b"\0")
        while (message := self._next()).get("id") != self._count:
            self.events.append(message)
        assert "error" not in message, message
        return message["result"]

    def _next(self):
        while b"\0" not in self._unread:
            assert select.select([self._process.stdout], [], [], 120)[0], "Chromium hangs"
            data = self._process.stdout.read(1 << 20)
            assert data, "Chromium has ended"
            self._unread += data
        message, _, self._unread = self._unread.partition(b"\0")
        return json.loads(message)

    def open(self, url, width=1100, height=700):
        self.call("Page.navigate", url="about:blank")
        self.resize(width, height)
        self.events.clear()
        self.call("Page.navigate", url=url)
        self.wait_for("document.querySelector('article')")

    def resize(self, width, height):
        sizes = {"width": width, "height": height, "deviceScaleFactor": 1, "mobile": width < 700}
        self.call("Emulation.setDeviceMetricsOverride", **sizes)

    def value(self, script):
        answer = self.call(
            "Runtime.evaluate", expression=script, returnByValue=True, awaitPromise=True
        )
        assert "exceptionDetails" not in answer, answer
        return answer["result"].get("value")

    def wait_for(self, script):
        frame = "new Promise(done => setTimeout(done, 50))"
        try:
            wait_until(lambda: self.value(f"{frame}.then(() => Boolean({script}))"), PATIENCE_S)
        except AssertionError as error:
            raise AssertionError(f"{script} stays false on:\n{self.text('body')}") from error

    def text(self, selector):
        return self.value(f"document.querySelector({selector!r}).innerText")

    def wait_for_text(self, selector, part):
        found = f"document.querySelector({selector!r})"
        self.wait_for(f"{found}?.innerText.includes({json.dumps(part)})")

    def click(self, selector):
        self.value(f"document.querySelector({selector!r}).click()")

    def mouse(self, kind, x, y, **more):
        self.call("Input.dispatchMouseEvent", type=kind, x=x, y=y, **more)

    def touch_screen(self, enabled=True):
        self.call("Emulation.setTouchEmulationEnabled", enabled=enabled, maxTouchPoints=2)

    def tap(self, selector):
        """Touch the middle of an element as soon as it is shown and enabled."""
        found = f"document.querySelector({selector!r})"
        self.wait_for(f"{found}?.checkVisibility() && !{found}.disabled")
        x, y = self.value(f"""(() => {{
            {found}.scrollIntoView({{block: "nearest"}});
            const box = {found}.getBoundingClientRect();
            return [box.x + box.width / 2, box.y + box.height / 2];
        }})()""")
        self.call("Input.dispatchTouchEvent", type="touchStart", touchPoints=[{"x": x, "y": y}])
        self.call("Input.dispatchTouchEvent", type="touchEnd", touchPoints=[])

    def drop(self, *files):
        data = {"items": [], "files": list(map(str, files)), "dragOperationsMask": 1}
        for kind in ("dragEnter", "dragOver", "drop"):
            self.call("Input.dispatchDragEvent", type=kind, x=200, y=300, data=data)

    def choose(self, selector, *files):
        found = self.call("Runtime.evaluate", expression=f"document.querySelector({selector!r})")
        names = list(map(str, files))
        self.call("DOM.setFileInputFiles", files=names, objectId=found["result"]["objectId"])

    def fill(self, selector, text):
        self.value(f"(e => (e.focus(), e.select()))(document.querySelector({selector!r}))")
        self.call("Input.insertText", text=text)

    def screenshot(self):
        return base64.b64decode(self.call("Page.captureScreenshot")["data"])

    def happened(self, method):
        return [event["params"] for event in self.events if event.get("method") == method]
