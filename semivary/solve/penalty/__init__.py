"""The priors and penalties of curves, and their choice by REML."""
