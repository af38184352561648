"""PLINK_PRIVATE closes a source to other users."""

from helper import Case


class PrivateLinks(Case):
    def test_private_globs_reach_into_a_linked_directory(self):
        names = "aws/credentials", "aws/deep/a.pem", "aws/config"
        self.checkout.add(*names)
        self.install("PLINK_PRIVATE = credentials *.pem\n.aws <= aws")
        self.assertEqual([self.checkout.mode(name) for name in names], [0o600, 0o600, 0o644])
