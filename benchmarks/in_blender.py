"""Run by other_programs.py inside Blender: import a model and render it under a flash with Cycles."""

import json
import math
import sys

import bpy
import numpy as np
from mathutils import Matrix

vars(np).setdefault("bool", bool)  # Blender 3.4's glTF importer uses this alias, which NumPy 1.24 lacks
job = json.loads(sys.argv[-1])
bpy.ops.wm.read_factory_settings(use_empty=True)
importer = bpy.ops.import_scene.gltf if job["model"].endswith(".glb") else bpy.ops.wm.obj_import
importer(filepath=job["model"])

scene, (width, height), K = bpy.context.scene, job["size"], job["K"]
lens = bpy.data.cameras.new("lens")
lens.sensor_fit, lens.lens = "HORIZONTAL", K[0][0] / width * lens.sensor_width
lens.shift_x, lens.shift_y = (width / 2 - K[0][2]) / width, (K[1][2] - height / 2) / width
flash = bpy.data.lights.new("flash", "POINT")
flash.energy, flash.shadow_soft_size = 4 * math.pi * job["intensity"], 0
# Both importers turn +Y to Blender's +Z. If they did not, the picture would not match.
pose = Matrix.Rotation(math.pi / 2, 4, "X") @ Matrix(job["pose"]) @ Matrix.Diagonal((1, -1, -1, 1))
for data in flash, lens:
    placed = bpy.data.objects.new(data.name, data)
    placed.matrix_world = pose
    scene.collection.objects.link(placed)
scene.camera = placed

scene.render.engine, scene.cycles.samples, scene.cycles.use_denoising = "CYCLES", 32, False
scene.render.resolution_x, scene.render.resolution_y = width, height
scene.render.image_settings.file_format, scene.render.filepath = "OPEN_EXR", job["output"]
bpy.ops.render.render(write_still=True)
