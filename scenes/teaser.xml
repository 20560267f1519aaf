<!-- A reconstruction among other objects. examples/relight.py sets the defaults below and edits the scene. -->
<scene version="3.0.0">
    <default name="reconstruction" value="../runs/bagel/reconstruction.safetensors"/>
    <default name="placement" value="1 0 0 0  0 1 0 0.25  0 0 1 0  0 0 0 1"/>
    <default name="size" value="512"/>

    <integrator type="volpath">
        <integer name="max_depth" value="8"/>
    </integrator>
    <sensor type="perspective">
        <float name="fov" value="42"/>
        <transform name="to_world">
            <lookat origin="0, 2.3, 4" target="0, 0.45, 0" up="0, 1, 0"/>
        </transform>
        <film type="hdrfilm">
            <integer name="width" value="$size"/>
            <integer name="height" value="$size"/>
        </film>
    </sensor>

    <shape type="neural_sdf" id="object">
        <string name="filename" value="$reconstruction"/>
        <transform name="to_world">
            <matrix value="$placement"/>
        </transform>
    </shape>

    <shape type="rectangle" id="lamp">
        <transform name="to_world">
            <scale value="0.9"/>
            <lookat origin="-2.5, 4, 2" target="0, 0, 0" up="0, 1, 0"/>
        </transform>
        <emitter type="area">
            <rgb name="radiance" value="20, 19, 17"/>
        </emitter>
    </shape>
    <emitter type="constant" id="sky">
        <rgb name="radiance" value="0.2, 0.22, 0.26"/>
    </emitter>
    <shape type="rectangle" id="floor">
        <transform name="to_world">
            <rotate x="1" angle="-90"/>
            <scale value="30"/>
        </transform>
    </shape>
    <shape type="cube" id="block">
        <transform name="to_world">
            <scale x="0.3" y="0.6" z="0.5"/>
            <rotate y="1" angle="20"/>
            <translate x="1.2" y="0.6" z="-0.9"/>
        </transform>
        <bsdf type="diffuse">
            <rgb name="reflectance" value="0.1, 0.45, 0.2"/>
        </bsdf>
    </shape>
    <shape type="sphere" id="glass">
        <point name="center" value="0.85, 0.22, 1.1"/>
        <float name="radius" value="0.22"/>
        <bsdf type="dielectric"/>
    </shape>
</scene>
