<!-- bagel/ is written by make_objects.py. `iron-mi fit` ignores this camera and light, and uses a flash. -->
<scene version="3.0.0">
    <integrator type="path"/>
    <sensor type="perspective">
        <float name="fov" value="35"/>
        <transform name="to_world">
            <lookat origin="0, 1.9, 2.2" target="0, 0, 0" up="0, 1, 0"/>
        </transform>
    </sensor>
    <emitter type="constant"/>
    <shape type="obj" id="bagel">
        <string name="filename" value="bagel/mesh.obj"/>
        <bsdf type="roughplastic">
            <string name="distribution" value="ggx"/>
            <float name="alpha" value="0.25"/>
            <texture type="bitmap" name="diffuse_reflectance">
                <string name="filename" value="bagel/diffuse.png"/>
            </texture>
        </bsdf>
    </shape>
</scene>
