"""unmanaged lists what is worth adopting."""

from helper import Case


class Unmanaged(Case):
    def setUp(self):
        super().setUp()
        self.move_in("home", "home/.dotfiles")
        self.home.add(".rc", ".bash_history", ".cache/a", "notes", ".ssh/config", ".ssh/known_hosts")
        self.home.add(
            ".config/nvim/history.lua", ".config/web/Default/Cookies", ".config/web/Default/Login Data"
        )
        self.home.add(".config/app/rc", ".config/app/GPUCache/a", ".local/share/app/a", ".local/state/b")
        self.declare("")

    def test_unmanaged(self):
        names = ["~/.config/app", "~/.config/nvim", "~/.local/share/app", "~/.rc", "~/.ssh/config"]
        self.assertEqual(self.plink("unmanaged").stdout.split(), names)
        self.plink("adopt", "~/.rc", "~/.config/app/rc")
        self.assertEqual(self.plink("unmanaged").stdout.split(), [names[1], names[2], names[4]])
