"""The viewer's controls and scene. The scene is the run's frame, shifted and scaled to make its bounds a unit ball."""

from __future__ import annotations

import html
from collections.abc import Callable
from functools import partial
from typing import Any, Final

import numpy as np
import viser
from viser.transforms import SO3

from iron_mi.capture import Camera
from iron_mi.rendering import upright
from iron_mi.runs.thumbnails import Thumbnail
from iron_mi.viewer.layers import LIT
from iron_mi.viewer.snapshot import Snapshot

NO_CAMERA = "(none)"
FIRST_EYE, FIRST_FIELD_OF_VIEW = np.array([1.0, 1.1, 2.4]), np.radians(45)
FRUSTUM_SIZE, FRUSTUM_COLOUR = 0.13, (240, 160, 60)
CLEARANCE = 0.3
"""Between a camera that is drawn and the cone from the eye to the bounds."""
ROOM: Final = "warehouse"
"""One of the environment maps that come with viser."""
BACKDROP = (96, 100, 108)
"""Both black and white objects show against it."""


class Page:
    def __init__(self, server: viser.ViserServer, name: str, on_layer_chosen: Callable[[], None]) -> None:
        self._server, self._snapshot = server, Snapshot("", np.zeros(3), 1.0)
        self._shown: object = None
        self._viewpoint = FIRST_EYE
        """Of the browser that moved last."""
        self._frusta: list[viser.CameraFrustumHandle] = []
        gui, scene = server.gui, server.scene
        # Sharing would open a tunnel to the internet, whatever address we listen on.
        gui.configure_theme(control_layout="fixed", dark_mode=True, show_logo=False, show_share_button=False)
        scene.set_background_image(np.full((2, 2, 3), BACKDROP, np.uint8), "png")
        # viser has no setting for the tab's title, but React moves this element into the page's head.
        gui.add_markdown(f"<title>{''.join(f'&#{ord(letter)};' for letter in name)} – iron-mi</title>")
        self._status = gui.add_html("")
        self._layer = gui.add_dropdown("Show", [LIT])
        self._layer.on_update(lambda _: on_layer_chosen())

        with gui.add_folder("Light"):
            self._around = gui.add_slider("Around", -180, 180, 1, -20)
            self._above = gui.add_slider("Above", -90, 90, 1, 40)
            self._as_flash = gui.add_checkbox("At the eye", False, hint="Carry the light as a flash")
            self._brightness = gui.add_slider("Brightness", 0.0, 10.0, 0.1, 2.0)
            self._room = gui.add_slider("Room light", 0.0, 2.0, 0.05, 0.3)
        scene.configure_default_lights(False)
        self._light = scene.add_light_directional("/light")
        for control in self._around, self._above, self._as_flash, self._brightness:
            control.on_update(lambda _: self._place_light())
        self._room.on_update(lambda _: self._light_room())
        self._light_room()

        with gui.add_folder("Cameras"):
            show_cameras = gui.add_checkbox("Show all", True)
            self._chosen: Any = gui.add_dropdown("Look from", [NO_CAMERA])
            self._photograph = gui.add_image(np.zeros((1, 1, 3), np.uint8), visible=False)
        cameras = scene.add_frame("/cameras", show_axes=False)
        show_cameras.on_update(lambda _: setattr(cameras, "visible", show_cameras.value))
        self._chosen.on_update(lambda event: self._look_from_chosen(event.client))
        server.initial_camera.fov, server.initial_camera.look_at = FIRST_FIELD_OF_VIEW, (0, 0, 0)
        server.on_client_connect(self._follow_eye)

    def say(self, text: str) -> None:
        self._status.content = f'<p style="margin: 0.3em 0.9em 0.8em; font-size: 0.85em">{html.escape(text)}</p>'

    def show(self, snapshot: Snapshot) -> None:
        before, self._snapshot = self._snapshot, snapshot
        if not before.status or not np.allclose(before.up, snapshot.up):
            self._server.scene.set_up_direction(snapshot.up)
            self._server.initial_camera.position = self._viewpoint = upright(snapshot.up) @ FIRST_EYE
            self._place_light()
        self._draw_cameras()
        self._layer.options = [*snapshot.layers] or [LIT]
        self.draw_object()

    def draw_object(self) -> None:
        """Send the chosen layer unless it is there already. Making one can take seconds."""
        snapshot, make = self._snapshot, self._snapshot.layers.get(self._layer.value)
        if make is None:
            self._server.scene.add_frame("/object", show_axes=False)
        elif make is not self._shown:
            scale, shift = 1 / snapshot.radius, -snapshot.centre / snapshot.radius
            self._server.scene.add_glb("/object", make(), scale=scale, position=shift)
        self._shown = make
        self.say(snapshot.status)

    def _place_light(self) -> None:
        self._light.intensity = self._brightness.value
        self._around.disabled = self._above.disabled = self._as_flash.value
        if not self._as_flash.value:
            around, above = np.radians([self._around.value, self._above.value])
            towards = [np.cos(above) * np.sin(around), np.sin(above), np.cos(above) * np.cos(around)]
            self._light.position = upright(self._snapshot.up) @ towards
        else:
            self._light.position = self._viewpoint

    def _follow_eye(self, client: viser.ClientHandle) -> None:
        def moved(camera: viser.CameraHandle) -> None:
            self._viewpoint = camera.position
            self._place_light()
            self._clear_line_of_sight()

        client.camera.on_update(moved)

    def _clear_line_of_sight(self) -> None:
        """Hide the cameras whose photographs would cover the object."""
        eye, distance = self._viewpoint, max(float(np.linalg.norm(self._viewpoint)), 1e-6)
        for frustum in self._frusta:
            share = 1 - frustum.position @ eye / distance**2  # of the way from the eye to the object
            aside = np.linalg.norm(frustum.position - (1 - share) * eye)
            frustum.visible = bool(share > 1 or aside > share + CLEARANCE)

    def _light_room(self) -> None:
        self._server.scene.configure_environment_map(ROOM, environment_intensity=self._room.value)

    def _eye(self, camera: Camera) -> np.ndarray:
        return (camera.camera_to_world[:3, 3] - self._snapshot.centre) / self._snapshot.radius

    def _draw_cameras(self) -> None:
        views = self._snapshot.views
        old, self._frusta = self._frusta, []
        for stale in old[len(views) :]:
            stale.remove()
        frusta = []
        for number, view in enumerate(views):
            frustum = self._server.scene.add_camera_frustum(
                f"/cameras/{number}", _field_of_view(view.camera), view.camera.width / view.camera.height,
                scale=FRUSTUM_SIZE, thickness=1.0, thickness_units="screen", color=FRUSTUM_COLOUR, image=view.picture,
                format="jpeg", wxyz=SO3.from_matrix(view.camera.camera_to_world[:3, :3]).wxyz,
                position=self._eye(view.camera),
            )  # fmt: skip
            frustum.on_click(partial(self._choose, view))
            frusta.append(frustum)
        self._frusta = frusta
        self._clear_line_of_sight()
        self._chosen.options = [NO_CAMERA, *(view.name for view in views)]

    def _choose(self, view: Thumbnail, click: Any) -> None:
        self._chosen.value = view.name
        self._look_from_chosen(click.client)

    def _look_from_chosen(self, client: viser.ClientHandle | None) -> None:
        chosen = next((view for view in self._snapshot.views if view.name == self._chosen.value), None)
        self._photograph.visible = chosen is not None and chosen.picture is not None
        if chosen is None:
            return
        if chosen.picture is not None:
            self._photograph.image = chosen.picture
        if client is not None:
            eye, (_, down, ahead) = self._eye(chosen.camera), chosen.camera.camera_to_world[:3, :3].T
            with client.atomic():
                client.camera.position = eye
                client.camera.look_at = eye + ahead * np.linalg.norm(eye)
                client.camera.up_direction = -down
                client.camera.fov = _field_of_view(chosen.camera)


def _field_of_view(camera: Camera) -> float:
    return float(2 * np.arctan(camera.height / 2 / camera.K[1, 1]))
