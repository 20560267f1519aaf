from iron_mi.cli.main import main

raise SystemExit(main())
